"""Which model suits a map, and what does ignoring space do to a standard error?

Deaths at ages 25-64 in 262 municipalities around Tokyo (Nakaya, Fotheringham, Brunsdon and Charlton, 2005), against
the share of professional workers. Run it with `python examples/compare_models.py`.
"""

import numpy as np
import pandas as pd

import jaxcar as jc

areas = jc.datasets.load("tokyo")
graph = jc.Graph.from_geodataframe(areas)


def fit(right_side: str) -> jc.Fit:
    return jc.fit(f"db2564 ~ {right_side}", areas, graph, family="poisson", exposure="eb2564")


fits = {
    "raw": fit("0 + C(id)"),  # a free risk for each area, with no pooling: the SMRs
    "exchangeable": fit("OCC_TEC + iid(id)"),
    "ICAR": fit("OCC_TEC + icar(id)"),
    "Leroux": fit("OCC_TEC + leroux(id)"),
    "BYM": fit("OCC_TEC + bym(id)"),
}
criteria = jc.compare(fits, loo=False)
print("Lower is better; waic_diff_se is the standard error of the difference from the best.")
print(criteria[["dic", "p_dic", "waic", "p_waic", "waic_diff", "waic_diff_se"]].round(1).to_string())

# Quasi-Poisson keeps Poisson's estimate, and widens its error by the spread of the Pearson residuals.
poisson = fit("OCC_TEC")
dispersion = (poisson.residuals() ** 2).sum() / (len(areas) - 2)
slope = poisson.summary().loc["OCC_TEC", ["mean", "sd"]]
slopes = pd.DataFrame(
    {
        "Poisson": slope,
        "quasi-Poisson": slope * [1, np.sqrt(dispersion)],
        "BYM": fits["BYM"].summary().loc["OCC_TEC", ["mean", "sd"]],
    }
).T.set_axis(["estimate", "standard error"], axis=1)
print(f"\nThe slope of OCC_TEC. The counts vary {dispersion:.1f} times as much as Poisson's model allows.")
print(slopes.round(3).to_string())
