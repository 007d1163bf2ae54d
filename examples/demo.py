"""Sudden infant deaths in North Carolina, 1974-78, by both methods."""

import jaxcar as jc

areas = jc.datasets.load("nc_sids")
both = jc.compare_methods("SID74 ~ I(NWBIR74 / BIR74) + bym2(id)", areas, family="poisson", exposure="BIR74")
print(both.laplace, both.nuts, both, sep="\n\n")

risks = both.laplace.fitted(threshold=0.002).set_axis(areas["name"])
print("\nThe counties most likely to exceed 2 deaths in 1,000 births:")
print(risks.nlargest(5, "exceedance")[["risk_mean", "risk_q2.5", "risk_q97.5", "exceedance"]].round(4))
