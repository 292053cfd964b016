"""Markov chains and `previous`, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from support import assert_at_maximum, build, constant, density_of, design, grid_loglik

import torchnlme as nlme
from torchnlme._cli.inputs import load_model
from torchnlme._density.jobs import GRADIENT, VALUE
from torchnlme._model.transitions import transition_matrix

pytestmark = pytest.mark.filterwarnings("error::torchnlme.SpeedWarning")


def positive(value):
    return nlme.LogNormal(value, omega=0)


def generator(rates, size):
    matrix = np.zeros((size, size))
    for pair, rate in rates.items():
        matrix[pair] = rate
    return matrix - np.diag(matrix.sum(1))


def exponential(rates, size, dtype=torch.float64):
    return transition_matrix({pair: torch.tensor(rate, dtype=dtype) for pair, rate in rates.items()}, size).numpy()


def loglik(model, frame):
    with density_of(model, frame) as density:
        inputs = density.coordinates.inputs(density.coordinates.start, density.zeros(1, 1, density.dimension))
        return float(density.run(VALUE, inputs).sum())


def two_states(subjects, times, leave, seed=0):
    """`leave(state, interval)` is the probability of being in the other state at the next visit."""
    rng, states = np.random.default_rng(seed), np.zeros((subjects, len(times[0])), dtype=int)
    states[:, 0] = rng.integers(2, size=subjects)
    for visit, interval in enumerate(np.diff(times).T, 1):
        states[:, visit] = states[:, visit - 1] ^ (rng.random(subjects) < leave(states[:, visit - 1], interval))
    frame = design(subjects, times[0]).assign(y=states.ravel())
    return frame.assign(time=np.broadcast_to(times, states.shape).ravel() * 1.0)


def transitions(frame):
    """Each row but a subject's first, with the state and the interval before it."""
    earlier = frame.groupby("id").shift()
    return frame.assign(last=earlier["y"], interval=frame["time"] - earlier["time"]).dropna()


def leaving(up, down, state, interval):
    return np.where(state == 0, up, down) / (up + down) * -np.expm1(-(up + down) * interval)


def flipping(first=None, chain=nlme.markov.continuous, omega=0):
    return build(
        lambda m, p, x: chain(x, {(0, 1): p.up, (1, 0): p.down}, first=first),
        up=nlme.LogNormal(0.3, omega=omega),
        down=positive(0.5),
    )


@pytest.mark.filterwarnings("ignore:.*comes back")
def test_previous_skips_other_rows_and_other_endpoints():
    frame = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 1, 1, 1, 2],
            "time": [1.0, 2, 3, 0, 5, 5, 9, 4],
            "dvid": ["b", "a", "b", "b", "a", "a", "a", "a"],
            "y": [70, 10, 80, 90, None, 20, 30, 40],
            "base": [-1, -1, -1, -2, -1, -1, -1, -2],
        }
    )

    def reading(which):
        def forward(m, p, x):
            return dict.fromkeys("ab", m.error(p.zero + tuple(nlme.previous(x, x.base, "a"))[which]))

        return nlme.predict(build(forward, zero=constant(0.0), error=nlme.AdditiveError(1.0)), frame).tolist()

    assert reading(0) == [-1, -1, 10, -2, 10, 10, 20, -2]
    assert reading(1) == [0, 1, 1, 0, 3, 3, 4, 4]


def test_only_elapsed_needs_a_clock():
    def model(read):
        return build(
            lambda m, p, x: m.error(p.zero + getattr(nlme.previous(x, 7), read)),
            zero=constant(0.0),
            error=nlme.AdditiveError(1.0),
        )

    frame = pd.DataFrame({"id": 1, "y": [1.0, 2.0]})
    assert nlme.predict(model("y"), frame).tolist() == [7, 1]
    assert nlme.predict(model("y"), frame.assign(time=[2, 1])).tolist() == [7, 1]
    assert nlme.predict(model("y"), frame.drop(columns="y")).tolist() == [7, 7]
    with pytest.raises(nlme.DataError, match="no time column"):
        nlme.predict(model("elapsed"), frame)
    with pytest.raises(nlme.DataError, match=r"row 1 \(subject 1\): the time runs backwards"):
        nlme.predict(model("elapsed"), frame.assign(time=[2, 1]))


def test_a_discrete_chain_has_the_binomial_estimates_and_errors():
    frame = two_states(60, [range(15)], lambda state, _: np.where(state == 0, 0.2, 0.4))
    model = build(
        lambda m, p, x: nlme.markov.discrete(x, {(0, 1): p.up, (1, 0): p.down}),
        up=nlme.LogitNormal(0.5, omega=0),
        down=nlme.LogitNormal(0.5, omega=0),
    )
    fit, steps = nlme.fit(model, frame), transitions(frame)
    share, count = (steps["y"] != steps["last"]).groupby(steps["last"]).agg(["mean", "size"]).to_numpy().T
    np.testing.assert_allclose(fit.estimates["estimate"], share, rtol=1e-3)
    np.testing.assert_allclose(fit.estimates["se"], np.sqrt(share * (1 - share) / count), rtol=1e-2)
    assert fit.loglik == pytest.approx(-count @ stats.bernoulli.entropy(share), abs=1e-4)


def test_a_continuous_chain_at_even_visits_has_the_closed_form_estimates():
    frame = two_states(100, [2.0 * np.arange(12)], lambda *each: leaving(0.1, 0.2, *each))
    steps = transitions(frame)
    share = (steps["y"] != steps["last"]).groupby(steps["last"]).mean().to_numpy()
    rates = share / share.sum() * -np.log1p(-share.sum()) / 2
    np.testing.assert_allclose(nlme.fit(flipping(), frame).estimates["estimate"], rates, rtol=1e-3)


def test_a_continuous_chain_at_uneven_visits_with_a_random_effect():
    times = np.random.default_rng(1).exponential(1.5, (80, 12)).cumsum(1)
    up = 0.3 * np.exp(0.8 * np.random.default_rng(2).standard_normal(80))
    frame = two_states(80, times, lambda *each: leaving(up, 0.5, *each))

    def exact(values):
        def log_density(columns, z):
            moved = leaving(values[0] * np.exp(values[2] * z[0]), values[1], columns["last"], columns["interval"])
            return stats.bernoulli.logpmf(columns["y"] != columns["last"], moved)

        return grid_loglik(transitions(frame), log_density)

    fit, laplace = (nlme.fit(flipping(omega=0.5), frame, method) for method in ("saem", "laplace"))
    assert_at_maximum(fit, exact)
    assert laplace.converged
    assert ((laplace.estimates["estimate"] - fit.estimates["estimate"]) / fit.estimates["se"]).abs().max() < 0.5


def test_rates_hold_since_the_row_before_whatever_its_kind():
    frame = pd.DataFrame({"id": 1, "time": [0.0, 1, 3, 4, 6], "y": [None, None, 2, None, 0], "z": [9, 1, 2, 3, 4]})

    def rates(a, z):
        return {(0, 1): a * z, (1, 0): 0.4, (1, 2): a / z, (2, 1): 0.7}

    P = [linalg.expm(generator(rates(0.3, z), 3) * interval) for z, interval in zip([1, 2, 3, 4], [1, 2, 1, 2])]
    later = (P[2] @ P[3])[2, 0]
    for first, opening in [(1, (P[0] @ P[1])[1, 2]), (None, 1.0), ([0.7, 0.1, 0.2], 0.2)]:
        model = build(lambda m, p, x, first=first: nlme.markov.continuous(x, rates(p.a, x.z), first=first))
        model.a = positive(0.3)
        assert loglik(model, frame) == pytest.approx(np.log(opening * later), rel=1e-10)


def test_a_discrete_chain_steps_only_at_observations():
    frame = pd.DataFrame({"id": 1, "y": [None, 1, None, 1, 0], "z": [0.9, 0.1, 0.9, 0.2, 0.3]})
    model = build(lambda m, p, x: nlme.markov.discrete(x, {(0, 1): p.a, (1, 0): x.z}, first=0), a=positive(0.4))
    assert loglik(model, frame) == pytest.approx(np.log(0.4 * 0.8 * 0.3))


@given(st.data())
def test_transition_probabilities_are_scipys(data):
    size = data.draw(st.integers(2, 6))
    pairs = st.tuples(*[st.integers(0, size - 1)] * 2).filter(lambda pair: pair[0] != pair[1])
    rates = data.draw(st.dictionaries(pairs, st.floats(-6, 3).map(lambda power: 10.0**power), min_size=1))
    found, matrix = exponential(rates, size), generator(rates, size)
    np.testing.assert_allclose(found, linalg.expm(matrix), atol=1e-10)
    np.testing.assert_allclose(exponential(rates, size, torch.float32), found, atol=1e-5)
    reachable = np.linalg.matrix_power((matrix != 0) + np.eye(size), size) > 0
    assert (found[~reachable] == 0).all()


@pytest.mark.parametrize("amount", [0.0, 1e-40, 1e-8, 0.06, 1.0, 30.0, 600.0])
def test_tiny_probabilities_keep_their_digits_at_equal_eigenvalues(amount):
    """Equal rates down a line make a Poisson process."""
    found = exponential({(state, state + 1): amount for state in range(5)}, 6)[0]
    np.testing.assert_allclose(found, [*stats.poisson.pmf(range(5), amount), stats.poisson.sf(4, amount)], rtol=1e-9)


@pytest.mark.parametrize("fast", [1e12, 1e25])
def test_a_stiff_chain(fast):
    """The fast pair spends a quarter of its time in state 1, from which it leaks."""
    found = exponential({(0, 1): fast, (1, 0): 3 * fast, (1, 2): 2.0}, 3)[0]
    np.testing.assert_allclose(found, [0.75 * np.exp(-0.5), 0.25 * np.exp(-0.5), -np.expm1(-0.5)], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::torchnlme.SpeedWarning")
@pytest.mark.parametrize("chain", [nlme.markov.discrete, nlme.markov.continuous])
@pytest.mark.parametrize("plain", [False, True])
def test_gradients_pass_structural_zeros(chain, plain):
    frame = pd.DataFrame({"id": [1] * 5 + [2] * 3, "time": [0, 0, 1, 9, 10, 0, 2, 3], "y": [0, 0, 1, 2, 2, 1, 1, 0]})
    model = build(lambda m, p, x: chain(x, {(0, 1): p.a, (1, 0): 0.2, (1, 2): p.b}), a=positive(0.3), b=positive(0.6))
    with density_of(model, frame) as density:
        if plain:
            density._compiled = None
        at = density.coordinates.means(density.coordinates.start, None)[:, None]
        above, below = (density.run(VALUE, at + step * torch.eye(2))[..., 0] for step in (1e-6, -1e-6))
        np.testing.assert_allclose(density.run(GRADIENT, at)[:, 0, 1:], (above - below) / 2e-6, atol=1e-7)


def test_single_precision():
    frame = two_states(30, [range(5)], lambda *each: leaving(0.3, 0.5, *each))
    single = nlme.evaluate(flipping(), frame, dtype=torch.float32)
    assert single.loglik == pytest.approx(loglik(flipping(), frame), abs=1e-3)


@pytest.mark.parametrize(
    ("chain", "a", "first"),
    [
        (nlme.markov.continuous, -0.1, 0),
        (nlme.markov.discrete, -0.1, 0),
        (nlme.markov.discrete, 0.8, 0),
        (nlme.markov.discrete, 0.1, "short of 1"),
    ],
)
def test_invalid_values_earn_no_likelihood(chain, a, first):
    def forward(m, p, x):
        return chain(x, {(0, 1): p.a, (0, 2): 0.3}, first=[p.a, 0.2, 0.2] if first else first)

    assert np.isnan(loglik(build(forward, a=constant(a)), pd.DataFrame({"id": 1, "time": [0, 1], "y": [0, 2]})))


@pytest.mark.parametrize(
    ("chain", "first", "time", "y", "message"),
    [
        ("discrete", None, [0, 1, 2], [0, 0, 2], r"row 2 \(subject 7\): .* from 0 \(row 1\) to 2.* give \(0, 2\)"),
        ("discrete", 0, [0, 1, 2], [2, 2, 2], r"row 0 .* from 0 \(first=\) to 2"),
        ("discrete", [1, 0, 0], [0, 1, 2], [1, 2, 2], "row 0 .* the state 1 no probability"),
        ("continuous", None, [0, 1, 2], [0, 2, 1], r"row 2 .* from 2 \(row 1\) to 1, but no path"),
        ("continuous", None, [0, 1, 1], [0, 0, 1], "row 2 .* no time has passed"),
        ("continuous", 0, [3, 4, 5], [1, 1, 1], "row 0 .* no time has passed"),
        ("continuous", None, [0, 2, 1], [0, 0, 0], "row 2 .* runs backwards"),
        ("continuous", None, [0, 1, 2], [0, 3, 2], "row 1 .* 3 is not one of the chain's states, 0 to 2"),
        ("discrete", None, [0, 1, 2], [0.5, 1, 2], "row 0 .* 0.5 is not one of"),
    ],
)
def test_data_that_the_chain_cannot_give(chain, first, time, y, message):
    model = build(lambda m, p, x: getattr(nlme.markov, chain)(x, {(0, 1): p.a, (1, 2): p.a}, first=first))
    model.a = positive(0.3)
    with pytest.raises(nlme.DataError, match=message):
        nlme.fit(model, pd.DataFrame({"id": 7, "time": time, "y": y}))


def test_a_mixture_names_the_transition_that_every_class_forbids():
    def outcome(m, p, x):
        return nlme.markov.continuous(x, {(0, 1): p.a, (1, 0): p.a, (1, 2): p.a if p.group == 1 else 0.0}, first=0)

    model = build(outcome, group=nlme.Mixture(0.6, 0.4), a=positive(0.3))
    with pytest.raises(nlme.DataError, match=r"row 4 .* from 2 \(row 3\) to 0"):
        nlme.fit(model, pd.DataFrame({"id": 7, "time": range(5), "y": [0, 1, 2, 2, 0]}))


def test_a_given_first_state_needs_outcomes():
    for work in (nlme.simulate, nlme.predict):
        with pytest.raises(nlme.DataError, match="has no outcomes.* first="):
            work(flipping(), design(3, [0, 1]))


def inside_rates(m, p, x):
    return nlme.ode(lambda t, a, p, x: [nlme.previous(x, 0, "a").y], p, x, initial=[0.0])


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda m, p, x: m.error(p.a * nlme.previous(x, 0).y), "Pass endpoint="),
        (lambda m, p, x: m.error(p.a * nlme.previous(x, 0, "c").y), "its endpoints are 'a', 'b'"),
        (lambda m, p, x: m.error(p.a * nlme.previous(x, 0, "b").y), "events endpoint"),
        (lambda m, p, x: m.error(p.a * nlme.previous(x, None, "a").y), "first must be a number"),
        (inside_rates, "inside an ode"),
        (lambda m, p, x: nlme.markov.discrete(x, {(0, 0): p.a}, endpoint="a"), "staying takes"),
        (lambda m, p, x: nlme.markov.discrete(x, {"01": p.a}, endpoint="a"), r"Write \(from, to\)"),
        (lambda m, p, x: nlme.markov.discrete(x, [[0, p.a]], endpoint="a"), "must be a dict"),
        (lambda m, p, x: nlme.markov.discrete(x, {(0, 1): 0.7, (0, 2): 0.7}, endpoint="a"), "sum to 1.4"),
        (lambda m, p, x: nlme.markov.continuous(x, {(0, 1): -1}, endpoint="a"), "from 0 up"),
        (lambda m, p, x: nlme.markov.discrete(x, {(0, 1): p.a}, first=2, endpoint="a"), "a state from 0 to 1"),
        (lambda m, p, x: nlme.markov.discrete(x, {(0, 1): p.a}, first=[0.5, 0.6], endpoint="a"), "sum to 1"),
    ],
)
def test_wrong_models(outcome, message):
    model = build(lambda m, p, x: {"a": outcome(m, p, x), "b": nlme.events.exponential(x, p.a)})
    model.a, model.error = positive(0.3), nlme.AdditiveError(1.0)
    with pytest.raises(nlme.ModelError, match=message):
        nlme.fit(model, pd.DataFrame({"id": 1, "time": [0, 1, 2, 3], "dvid": list("baab"), "y": [0, 0, 1, 1]}))


def test_a_chain_under_another_key():
    def forward(m, p, x):
        return dict.fromkeys("ab", nlme.markov.discrete(x, {(0, 1): p.a}, endpoint="a"))

    with pytest.raises(nlme.ModelError, match="Pass endpoint='b'"):
        nlme.fit(build(forward, a=positive(0.3)), pd.DataFrame({"id": 1, "dvid": list("ab"), "y": [0, 0]}))


def test_hand_and_foot_syndrome_needs_no_prepared_column(shared):
    folder = shared / "published/hand_foot"
    prepared, frame = load_model(folder / "model.py"), pd.read_csv(folder / "data.csv")
    expected, forward = loglik(prepared, frame), prepared.forward

    def remembering(p, x):
        x.PREV = nlme.previous(x, first=0).y
        return forward(p, x)

    prepared.forward = remembering
    assert loglik(prepared, frame.drop(columns="PREV")) == pytest.approx(expected, rel=1e-12)
