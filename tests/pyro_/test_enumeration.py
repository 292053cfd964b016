"""Discrete latent sites, against sums over all their values and against quadrature."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro_.helpers import assert_moments, grid_moments, run

import torchnlme as nlme
from torchnlme._density.session import running
from torchnlme._pyro.program import Program


def chain():
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    regime = pyro.sample("regime", dist.Bernoulli(0.3))
    moves, state = torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.5, 0.4], [0.3, 0.3, 0.4]]), 0
    for t in pyro.markov(range(4)):
        state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
        pyro.sample(f"y_{t}", dist.Normal(level * state, 1 + regime), obs=torch.tensor(0.5 * t))


def nested():
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    regime = pyro.sample("regime", dist.OneHotCategorical(torch.tensor([0.2, 0.8])))[..., 0]
    with pyro.plate("subjects", 2, dim=-1):
        group = pyro.sample("group", dist.Bernoulli(0.3 + 0.4 * regime))
        pyro.sample("size", dist.Gamma(2 + group, 1.0))
        with pyro.plate("rows", 2, dim=-2):
            outlier = pyro.sample("outlier", dist.Bernoulli(0.1 + 0.5 * group))
            with pyro.poutine.mask(mask=torch.tensor([[True, True], [True, False]])):
                fn = dist.Normal((level + group)[..., None], 1 + outlier[..., None]).to_event(1)
                pyro.sample("y", fn, obs=torch.arange(12.0).view(2, 2, 3) / 4)


def by_brute_force(model, given):
    sites = pyro.poutine.trace(pyro.condition(model, given)).get_trace().nodes
    choices = {}
    for name, site in sites.items():
        if site["type"] == "sample" and not site["is_observed"] and getattr(site["fn"], "has_enumerate_support", 0):
            values = site["fn"].enumerate_support(False).reshape(-1, *site["fn"].event_shape)
            each = itertools.product(values, repeat=site["fn"].batch_shape.numel())
            choices[name] = [torch.stack(one).view(site["value"].shape) for one in each]
    runs = (pyro.condition(model, given | dict(zip(choices, one))) for one in itertools.product(*choices.values()))
    return torch.stack([pyro.poutine.trace(one).get_trace().log_prob_sum() for one in runs]).logsumexp(0)


@pytest.mark.parametrize("model", [chain, nested])
def test_the_density_is_the_sum_over_every_combination(model):
    with running():
        program = Program(model, (), {}, enumerates=True)
        sites = program(program.near(3, 1.0))
    given = {name: sites[name].value for name in program.latents}
    volume = given["size"].log().sum() if "size" in given else 0.0
    assert torch.isclose(sum(site.log_prob.sum() for site in sites.values()), by_brute_force(model, given) + volume)


def classes(y, shared):
    share = pyro.sample("share", dist.Beta(2.0, 2.0)) if shared else 0.3
    with pyro.plate("subjects", len(y)):
        group = pyro.sample("group", dist.Bernoulli(share))
        level = pyro.sample("level", dist.Normal(6 * group, 0.7))
        pyro.sample("y", dist.Normal(level, 2.0), obs=y)


@pytest.mark.parametrize("shared", [False, True])
def test_subjects_with_a_class_are_accepted_one_by_one_and_visit_both_modes(shared):
    y = torch.tensor([3.0, 3.5, 4.0])
    mcmc = run(nlme.LaplaceIMH(classes), y, shared, draws=3000)
    assert len(mcmc.diagnostics()["acceptance rate by subject"]["chain 0"]) == 3
    share = torch.linspace(0.005, 0.995, 100)[:, None, None] if shared else torch.full((1, 1, 1), 0.3)
    level = torch.linspace(-5, 11, 400)
    prior = (
        share * dist.Normal(6.0, 0.7).log_prob(level).exp() + (1 - share) * dist.Normal(0.0, 0.7).log_prob(level).exp()
    )
    each = prior.log() + dist.Normal(level, 2.0).log_prob(y[:, None])
    masses = each.logsumexp(2, keepdim=True)
    of_share = masses.sum(1, keepdim=True) + dist.Beta(2.0, 2.0).log_prob(share)
    for subject in range(3):
        exact = grid_moments((of_share + each - masses)[:, subject], level)
        assert_moments(mcmc.get_samples()["level"][:, subject], *exact)
    if shared:
        assert_moments(mcmc.get_samples()["share"], *grid_moments(of_share, share))


def test_a_class_that_all_share_joins_the_subjects():
    def model(y):
        shift = pyro.sample("shift", dist.Bernoulli(0.4))
        with pyro.plate("subjects", 2):
            pyro.sample("y", dist.Normal(pyro.sample("level", dist.Normal(shift, 1.0)), 1.0), obs=y)

    y = torch.tensor([0.0, 2.0])
    odds = 0.4 / 0.6 * (dist.Normal(1.0, 2**0.5).log_prob(y) - dist.Normal(0.0, 2**0.5).log_prob(y)).sum().exp()
    chance = odds / (1 + odds)
    draws = run(nlme.LaplaceIMH(model), y).get_samples()
    assert list(draws) == ["level"]
    assert_moments(draws["level"].sum(1), 1 + chance, 1 + chance * (1 - chance))


@pytest.mark.parametrize(
    ("inside", "outside", "message"),
    [
        (lambda group: dist.Normal(group.mean(-1, keepdim=True), 1.0), None, "'y' changes when"),
        (lambda group: dist.Normal(group.sum(), 1.0), None, "'y' changes when"),
        (lambda group: dist.Normal(group[2], 1.0), None, "fails when 'group' is enumerated"),
        (None, lambda group: dist.Normal(group, 1.0), "from outside its plate"),
    ],
)
def test_a_model_that_enumeration_would_change_is_refused(inside, outside, message):
    def model():
        pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("subjects", 3):
            group = pyro.sample("group", dist.Bernoulli(0.5))
            if inside:
                pyro.sample("y", inside(group), obs=torch.zeros(3))
        if outside:
            pyro.sample("y", outside(group), obs=torch.zeros(3))

    with pytest.raises(nlme.ModelError, match=message):
        run(nlme.LaplaceIMH(model), draws=5)
