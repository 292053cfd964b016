import pickle
import sys
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro_.helpers import acceptance, assert_mean, assert_moments, grid_moments, run

import torchnlme as nlme
from torchnlme._pyro.sites import bijection

KERNELS = [nlme.LaplaceIMH, nlme.RandomWalk, nlme.MALA]


def regression(x, y):
    weights = pyro.sample("weights", dist.Normal(x.new_ones(2), 2.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ weights, 0.5), obs=y)


def regression_case():
    x, y = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0], [1.0, 2.5]]), torch.tensor([0.3, 1.1, 2.4, 2.2])
    covariance = torch.linalg.inv(x.T @ x / 0.25 + torch.eye(2) / 4)
    return x, y, covariance @ (x.T @ y / 0.25 + 0.25), covariance.diagonal()


def counts(y, mask):
    with pyro.plate("subjects", len(y), dim=-2):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("rows", y.shape[1], dim=-1), pyro.poutine.mask(mask=mask):
            pyro.sample("y", dist.Poisson(rate), obs=y)


def counts_case(subjects):
    mask = torch.arange(3) <= torch.arange(subjects)[:, None] % 3
    y = torch.where(mask, torch.poisson(torch.full((subjects, 3), 2.0)), torch.nan)
    shape, rate = 2 + y.nansum(1, keepdim=True), 1.0 + mask.sum(1, keepdim=True)
    return y, mask, shape / rate, shape / rate**2


@pytest.mark.parametrize(
    "options", [{}, {"curvature": "linearised"}, {"curvature": "expected"}], ids=["hessian", "linearised", "expected"]
)
def test_a_gaussian_proposal_is_exact_for_a_linear_model(options):
    x, y, mean, variance = regression_case()
    mcmc = run(nlme.LaplaceIMH(regression, proposal="gaussian", **options), x, y)
    assert acceptance(mcmc) == 1
    assert_moments(mcmc.get_samples()["weights"], mean, variance)


@pytest.mark.parametrize(
    "options", [{}, {"proposal": "variational"}, {"curvature": "expected"}, {"curvature": "outer"}], ids=str
)
def test_each_proposal_finds_a_skewed_posterior_under_a_mask(options):
    y, mask, mean, variance = counts_case(4)
    assert_moments(run(nlme.LaplaceIMH(counts, **options), y, mask, draws=4000).get_samples()["rate"], mean, variance)


@pytest.mark.parametrize(("kernel", "target"), [(nlme.RandomWalk, 0.3), (nlme.MALA, 0.574)])
def test_the_walks_find_it_too_and_tune_their_acceptance(kernel, target):
    y, mask, mean, variance = counts_case(30)
    mcmc = run(kernel(counts), y, mask, draws=800, warmup=200)
    z = (mcmc.get_samples()["rate"] - mean) / variance.sqrt()
    assert_mean(z.mean(1), 0.0)
    assert_mean((z**2).mean(1), 1.0)
    assert acceptance(mcmc) == pytest.approx(target, abs=0.05)


def test_acceptance_does_not_fall_as_subjects_are_added():
    few, many = (acceptance(run(nlme.LaplaceIMH(counts), *counts_case(n)[:2], draws=250)) for n in (3, 600))
    assert many > max(few - 0.05, 0.8)


def indexed(y, subject):
    with pyro.plate("subjects", 20):
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(effect[subject], 1.0).to_event(1), obs=y)


def unplated(y, subject):
    effect = pyro.sample("effect", dist.Normal(0.0, 1.0).expand([20]).to_event(1))
    pyro.factor("y", -0.5 * (y - effect[subject]) ** 2)


def looped(y, subject):
    for each in pyro.plate("subjects", 20):
        effect = pyro.sample(f"effect_{each:02}", dist.Normal(0.0, 1.0))
        pyro.sample(f"y_{each}", dist.Normal(effect, 1.0).expand([2]).to_event(1), obs=y[subject == each])


@pytest.mark.parametrize("model", [indexed, unplated, looped])
def test_subjects_are_found_however_they_are_written(model):
    subject, y = torch.randperm(40) % 20, torch.randn(40)
    mcmc = run(nlme.LaplaceIMH(model), y, subject)
    draws = torch.cat([value.reshape(2000, -1) for _, value in sorted(mcmc.get_samples().items())], 1)
    assert len(mcmc.diagnostics()["acceptance rate by subject"]["chain 0"]) == 20
    assert_moments(draws, torch.zeros(20).index_add(0, subject, y) / 3, 1 / 3)


def test_a_plate_whose_members_are_coupled_is_sampled_as_a_whole():
    def model():
        with pyro.plate("parts", 3):
            part = pyro.sample("part", dist.Normal(0.0, 1.0))
        pyro.sample("total", dist.Normal(part.sum(), 0.5), obs=torch.tensor(2.0))

    draws = run(nlme.LaplaceIMH(model)).get_samples()["part"]
    assert_moments(draws.sum(1), 2 * 3 / 3.25, 3 * 0.25 / 3.25)


def test_coupling_that_only_shows_in_the_posterior_is_an_error():
    def model():
        with pyro.plate("subjects", 6):
            effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(effect + (effect.roll(1) - 9).clamp(min=0), 0.1), obs=torch.full((6,), 12.0))

    with pytest.raises(nlme.ModelError, match="depends on other subjects"), warnings.catch_warnings(action="ignore"):
        run(nlme.LaplaceIMH(model))


def schools(y, sd, centred):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        effect = pyro.sample("effect", dist.Normal(mean, spread) if centred else dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(effect if centred else mean + spread * effect, sd), obs=y)


@pytest.mark.parametrize(
    ("kernel", "centred", "precision"),
    [(nlme.LaplaceIMH, True, 1), (nlme.LaplaceIMH, False, 20), (nlme.RandomWalk, False, 1)],
)
def test_sites_outside_the_plate_have_their_exact_posterior(kernel, centred, precision):
    y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    sd = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18]) / precision
    mean, log_spread = torch.linspace(-25, 30, 300)[:, None], torch.linspace(-12, 6, 400)
    total = (log_spread.exp()[:, None] ** 2 + sd**2).sqrt()
    density = dist.Normal(mean[..., None], total).log_prob(y).sum(-1) + dist.Normal(0.0, 5.0).log_prob(mean)
    density += dist.HalfCauchy(5.0).log_prob(log_spread.exp()) + log_spread
    warmup = 0 if kernel is nlme.LaplaceIMH else 200
    draws = run(kernel(schools), y, sd, centred, draws=1000, warmup=warmup).get_samples()
    assert_moments(draws["mean"], *grid_moments(density, mean))
    assert_mean(draws["spread"].log(), grid_moments(density, log_spread)[0])
    if centred:
        first = torch.lerp(y[0], mean, sd[0] ** 2 / total[:, 0] ** 2)
        assert_mean(draws["effect"][:, 0], grid_moments(density, first)[0])


@pytest.mark.parametrize("proposal", ["student", "variational"])
def test_a_shared_site_is_exact_where_laplace_is_not(proposal):
    def model(y):
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        with pyro.plate("subjects", len(y)):
            pyro.sample("y", dist.Poisson(pyro.sample("own", dist.Gamma(0.7, rate))), obs=y)

    y, log_rate = torch.tensor([0.0, 0, 1, 4, 0, 2, 0, 7]), torch.linspace(-7, 5, 1000)
    density = dist.GammaPoisson(0.7, log_rate.exp()[:, None]).log_prob(y).sum(1) - log_rate**2 / 2
    draws = run(nlme.LaplaceIMH(model, proposal=proposal), y, draws=1000).get_samples()
    assert_moments(draws["rate"].log(), *grid_moments(density, log_rate))
    assert_mean(draws["own"][:, 0], grid_moments(density, 0.7 / (1 + log_rate.exp()))[0])


@pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")
def test_constrained_and_vector_sites():
    def model(seen):
        with pyro.plate("subjects", 2):
            shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
            pyro.sample("seen", dist.Multinomial(10, shares), obs=seen)
            pyro.sample("bounded", dist.Uniform(2.0, 5.0))
            pyro.sample("root", dist.LKJCholesky(3, 2.0))

    seen = torch.tensor([[1.0, 3, 6], [5, 5, 0]])
    draws, exact = run(nlme.LaplaceIMH(model), seen, draws=4000).get_samples(), dist.Dirichlet(1 + seen)
    assert_moments(draws["shares"], exact.mean, exact.variance)
    assert_moments(draws["bounded"], 3.5, 0.75)
    assert_moments((draws["root"] @ draws["root"].mT)[..., [1, 2, 2], [0, 0, 1]], 0.0, 1 / 6)


def test_the_batchable_map_to_correlation_factors_is_torchs():
    ours, theirs = bijection(dist.constraints.corr_cholesky), torch.distributions.CorrCholeskyTransform()
    x = torch.randn(5, 6)
    torch.testing.assert_close(ours(x), theirs(x))
    torch.testing.assert_close(ours.log_abs_det_jacobian(x, ours(x)), theirs.log_abs_det_jacobian(x, theirs(x)))


def test_a_support_that_moves_with_another_site():
    def model():
        pyro.sample("inner", dist.Uniform(0.0, pyro.sample("limit", dist.Gamma(3.0, 1.0))))

    draws = run(nlme.LaplaceIMH(model), draws=4000).get_samples()
    assert_moments(draws["inner"] / draws["limit"], 0.5, 1 / 12)
    assert_moments(draws["limit"], 3.0, 3.0)


@pytest.mark.parametrize(
    "prior", [dist.ImproperUniform(dist.constraints.positive, (), ()), dist.Gamma(0.001, 0.001)], ids=["flat", "vague"]
)
def test_improper_and_vague_priors_and_a_scaled_likelihood(prior):
    def model():
        rate = pyro.sample("rate", prior)
        with pyro.poutine.scale(scale=2.0):
            pyro.sample("y", dist.Poisson(rate), obs=torch.tensor(40.0))

    exact = dist.Gamma(80.001, 2.001) if isinstance(prior, dist.Gamma) else dist.Gamma(81.0, 2.0)
    assert_moments(run(nlme.LaplaceIMH(model)).get_samples()["rate"], exact.mean, exact.variance)


def test_a_second_mode_gets_its_share():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.5, 2.0)) ** 2, 0.6), obs=torch.tensor(4.0))

    x = torch.linspace(-4, 4, 2000)
    exact = grid_moments(-((x - 0.5) ** 2) / 8 - (x**2 - 4) ** 2 / 0.72, x)
    assert_moments(run(nlme.LaplaceIMH(model), draws=6000).get_samples()["x"], *exact)


def test_a_posterior_far_wider_than_the_unit_of_a_flat_prior():
    def model():
        mean = pyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("y", dist.Normal(mean, 500.0), obs=torch.tensor(3000.0))

    assert_moments(run(nlme.LaplaceIMH(model)).get_samples()["mean"], 3000.0, 500.0**2)


def test_neals_funnel():
    def model():
        log_variance = pyro.sample("log_variance", dist.Normal(0.0, 3.0))
        pyro.sample("x", dist.Normal(torch.zeros(9), (log_variance / 2).exp()).to_event(1))

    draws = run(nlme.LaplaceIMH(model), draws=800).get_samples()["log_variance"]
    assert_mean((draws > 3 * 1.645).double(), 0.05)


def test_many_shared_values_make_one_block():
    def model():
        shared = pyro.sample("shared", dist.MultivariateNormal(torch.zeros(70), torch.eye(70)))
        with pyro.plate("subjects", 2):
            pyro.sample("own", dist.Normal(shared[0], 1.0))

    mcmc = run(nlme.LaplaceIMH(model, proposal="gaussian"), draws=500)
    assert mcmc.diagnostics()["acceptance rate by subject"]["chain 0"] == [1.0]
    assert_moments(mcmc.get_samples()["own"], 0.0, 2.0)


def test_missing_observations_are_imputed():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y.nan_to_num(), obs_mask=~y.isnan())

    draws = run(nlme.LaplaceIMH(model), torch.tensor([1.0, torch.nan, 2.0]), draws=800).get_samples()
    assert_moments(draws["y_unobserved"][:, 1], 1.0, 4 / 3)


def test_single_precision_and_equal_priors_that_give_zero_over_zero():
    def model(y):
        ka, k = (pyro.sample(name, dist.LogNormal(0.0, 0.5)) for name in ("ka", "k"))
        pyro.sample("y", dist.Normal(ka * (torch.exp(-k) - torch.exp(-ka)) / (ka - k), 0.1), obs=y)

    a, b = torch.linspace(-3, 3, 300)[:, None], torch.linspace(-3.01, 3.01, 301)
    prediction = a.exp() * (torch.exp(-b.exp()) - torch.exp(-a.exp())) / (a.exp() - b.exp())
    density = -2 * (a**2 + b**2) - 50 * (prediction - 0.5) ** 2
    torch.set_default_dtype(torch.float32)
    draws = run(nlme.LaplaceIMH(model), torch.tensor(0.5), draws=4000).get_samples()["k"]
    assert draws.dtype == torch.float32
    assert_moments(draws.log(), *grid_moments(density, b))


def test_a_python_branch_is_slow_but_right():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x if x > 0 else 0.5 * x, 1.0), obs=torch.tensor(1.0))

    with pytest.warns(nlme.SpeedWarning, match="torch.where"):
        draws = run(nlme.LaplaceIMH(model), draws=1000).get_samples()["x"]
    x = torch.linspace(-6, 6, 2000)
    assert_moments(draws, *grid_moments(-(x**2 + (torch.where(x > 0, x, x / 2) - 1) ** 2) / 2, x))


def test_a_covariance_that_is_not_positive_definite_rejects_only_that_candidate():
    def model(y):
        r = pyro.sample("r", dist.Normal(0.0, 0.3))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), torch.eye(2) + r * (1 - torch.eye(2))), obs=y)

    y, r = torch.tensor([1.0, -0.3]), torch.linspace(-0.999, 0.999, 2000)
    density = -(r**2) / 0.18 - 0.5 * (1 - r**2).log() - (1.09 + 0.6 * r) / (2 * (1 - r**2))
    assert_moments(run(nlme.LaplaceIMH(model), y).get_samples()["r"], *grid_moments(density, r))


@pytest.mark.filterwarnings("ignore:num_chains", "ignore::FutureWarning")
@pytest.mark.parametrize("kernel", KERNELS)
def test_chains_in_turn_with_summary_and_arviz(kernel, capsys, monkeypatch):
    import arviz

    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 1)
    mcmc = run(kernel(regression), *regression_case()[:2], draws=50, warmup=50, num_chains=2)
    mcmc.summary()
    draws = mcmc.get_samples(group_by_chain=True)["weights"]
    assert "weights[1]" in capsys.readouterr().out and not torch.equal(*draws)
    assert mcmc.diagnostics()["divergences"] == {"chain 0": [], "chain 1": []}
    old = hasattr(arviz, "from_pyro")
    converted = arviz.from_pyro(mcmc) if old else arviz.from_dict({"posterior": {"weights": draws.numpy()}})
    assert converted.posterior["weights"].shape == (2, 50, 2)
    assert pickle.loads(pickle.dumps(mcmc.kernel)).model is regression


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_chains_in_processes_of_their_own(monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 3)
    y, mask, mean, _ = counts_case(2)
    mcmc = run(nlme.LaplaceIMH(counts), y, mask, draws=200, num_chains=2, mp_context="fork")
    assert not torch.equal(*mcmc.get_samples(group_by_chain=True)["rate"])
    assert_mean(mcmc.get_samples()["rate"], mean)


def test_a_seed_repeats_a_run_and_global_settings_are_kept():
    x, y, *_ = regression_case()
    kernel, runs, threads = nlme.LaplaceIMH(regression), [], torch.get_num_threads()
    for seed in (1, 1, 2):
        pyro.set_rng_seed(seed)
        runs.append(run(kernel, x, y, draws=20).get_samples()["weights"])
    assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])
    assert torch.is_grad_enabled() and dist.Normal(0.0, 1.0)._validate_args and torch.get_num_threads() == threads


def test_a_gaussian_proposal_stalls_in_a_tail_and_says_where():
    y, mask, *_ = counts_case(3)
    start = {"rate": torch.tensor([[0.5], [-30.0], [0.5]])}
    with pytest.warns(nlme.FitWarning, match="stalled at 'rate' for subject 1 of the plate 'subjects'.*'student'"):
        mcmc = run(nlme.LaplaceIMH(counts, proposal="gaussian"), y, mask, draws=40, initial_params=start)
    assert (mcmc.get_samples()["rate"][:, 1].log() + 30).abs().max() < 1e-9
    assert run(nlme.LaplaceIMH(counts), y, mask, draws=40, initial_params=start).get_samples()["rate"].min() > 0.01


def test_a_density_without_a_mode_is_reported():
    def funnel():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        pyro.sample("effects", dist.MultivariateNormal(torch.zeros(4), scale_tril=spread * torch.eye(4)))

    with pytest.warns(nlme.FitWarning) as caught:
        run(nlme.LaplaceIMH(funnel), draws=10)
    assert "No mode was found for 'spread', 'effects'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"slope": torch.zeros(2)}, "has 'slope', but"),
        ({"weights": torch.zeros(3)}, r"shape.*\(2,\)"),
        ({"weights": torch.full((2,), torch.nan)}, "'weights' is not finite"),
    ],
)
def test_bad_initial_params(start, message):
    with pytest.raises(ValueError, match=message):
        run(nlme.LaplaceIMH(regression), *regression_case()[:2], initial_params=start)


def _discrete():
    pyro.sample("class", dist.Poisson(0.5))


def _subsampled():
    with pyro.plate("subjects", 10, subsample_size=3):
        pyro.sample("x", dist.Normal(0.0, 1.0))


def _noisy():
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)) + torch.randn(()), 1.0), obs=torch.ones(()))


def _observing(y):
    def model():
        with pyro.plate("subjects", 2):
            pyro.sample("y", dist.Poisson(pyro.sample("x", dist.LogNormal(0.0, 1.0))), obs=torch.tensor(y))

    return model


def _undefined():
    with pyro.plate("subjects", 2):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x * torch.tensor([1.0, torch.nan]), 1.0), obs=torch.ones(2))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (_discrete, {}, "'class' is discrete.*cannot be listed"),
        (_subsampled, {}, "'subjects' draws a random subsample"),
        (_noisy, {}, "'y' differs between two runs"),
        (_observing([1.0, 2.5]), {}, r"'y' at index \[1\].*Poisson"),
        (_observing([torch.nan, 2.0]), {}, r"'y' at index \[0\] is missing"),
        (_observing([1.0, 2.0]), {"curvature": "linearised"}, "needs normal observations.*'y' is Poisson"),
        (_undefined, {}, "'y' for subject 1 is not finite"),
        (lambda: None, {}, "no latent site"),
    ],
)
def test_models_that_cannot_be_sampled(model, options, message):
    with pytest.raises(nlme.ModelError, match=message):
        run(nlme.LaplaceIMH(model, **options), draws=5)


class _Doubled(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return torch.from_numpy(2 * x.detach().numpy())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, pull):
        return 2 * pull


def test_a_function_that_has_only_a_backward_pass():
    def model(y):
        with pyro.plate("subjects", 3):
            pyro.sample("y", dist.Normal(_Doubled.apply(pyro.sample("x", dist.Normal(0.0, 1.0))), 1.0), obs=y)

    y = torch.tensor([-1.0, 0.5, 3.0])
    with pytest.warns(nlme.SpeedWarning, match="one draw at a time"):
        mcmc = run(nlme.LaplaceIMH(model, proposal="gaussian"), y, draws=600)
    assert acceptance(mcmc) > 0.999
    assert_moments(mcmc.get_samples()["x"], 0.4 * y, 0.2)


def test_a_singular_matrix_rejects_only_its_own_draw():
    def model():
        x = pyro.sample("x", dist.Normal(1.0, 1.0))
        pyro.factor("inverse", 0 * torch.linalg.inv(x.clamp(min=0)[..., None, None])[..., 0, 0])

    grid = torch.linspace(0.0005, 8, 8001)
    assert_moments(run(nlme.LaplaceIMH(model)).get_samples()["x"], *grid_moments(-0.5 * (grid - 1) ** 2, grid))
