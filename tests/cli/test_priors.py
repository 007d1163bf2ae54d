import random

import numpy as np
import pytest
from scipy import stats

import jaxcar as jc
from jaxcar.cli.priors import parse_priors


@pytest.mark.parametrize(
    ("text", "name", "density"),
    [
        ("bym2(id).phi=Beta(0.5,0.5)", "bym2(id).phi", stats.beta(0.5, 0.5).pdf(0.3)),
        ("I(x == 1) = dist.Normal(-1/3, scale=1e1)", "I(x == 1)", stats.norm(-1 / 3, 10).pdf(0.3)),
        ("sigma=on_precision(Gamma(1,1))", "sigma", stats.expon.pdf(0.3**-2) * 2 / 0.3**3),
        ("sigma=pc_scale(2, probability=0.1)", "sigma", stats.expon(scale=2 / np.log(10)).pdf(0.3)),
        ("x=TruncatedNormal(0, 2, low=0)", "x", stats.halfnorm(scale=2).pdf(0.3)),
        ("x=ImproperUniform(real)", "x", 1),
    ],
)
def test_a_prior_has_the_density_that_it_spells(float64, text, name, density):
    assert np.exp(parse_priors([text], None)[name].log_prob(0.3)) == pytest.approx(density, rel=1e-7)


def test_priors_that_need_a_size_or_a_graph():
    graph = jc.Graph.from_edges([], [], ids=["a", "b"])
    found = parse_priors(["corr=LKJ(2, 1.5)", "phi=pc_mixing(0.4, 2/3)"], graph)
    assert found["corr"].event_shape == (2, 2)
    assert repr(found["phi"]) == repr(jc.priors.pc_mixing(graph, 0.4, 2 / 3))


@pytest.mark.parametrize(
    "text",
    [
        *["Normal(0, 1)", "x=", "x=3", "x=Normal", "x=Normal(0, 1", "x=Normall(0, 1)", "x=Normal(0, 1, 2)"],
        *["x=Gamma(-1, 1)", "x=Normal(0, 1/0)", "x=Normal(sd=1)", "x=on_variance(2)", "x=on_variance()", "x=LKJ(1.5)"],
        *["x=pc_mixing()", "x=open('made', 'w')", "x=Normal(open('made', 'w'))", "x=Normal(0, 9**9**9)"],
    ],
)
def test_anything_else_is_refused_and_never_run(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jc.InputError, match="--prior"):
        parse_priors([text], None)
    assert not list(tmp_path.iterdir())


def test_only_input_errors_come_out():
    generator, outcomes = random.Random(0), set()
    pieces = ["1", "-", ",", "(", ")", "=", "upper=", "0.5", "/", "*", "'a'", "[", "]", "\0", "1e999", "pc_scale("]
    for _ in range(1500):
        name = generator.choice(["pc_scale", "on_variance", "ImproperUniform", "TruncatedDistribution"])
        text = f"x={name}({''.join(generator.choices(pieces, k=generator.randrange(5)))})"
        try:
            outcomes.add(bool(parse_priors([text], None)))
        except jc.InputError:
            outcomes.add(False)
    assert outcomes == {True, False}
