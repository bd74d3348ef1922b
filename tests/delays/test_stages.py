"""Exact answers, against closed forms and an event list."""

import math

import pytest
from scipy import integrate, special, stats

import jaxrare as jr
from jaxrare.laws import Fixed, Gamma, LogNormal, Uniform, Weibull
from tests.delays.event_list import RandomModel
from tests.delays.test_paths import END, QUERIES, two_timers
from tests.support import approx


@pytest.fixture
def prism(tmp_path):
    def read(body, **laws):
        (tmp_path / "m.sm").write_text(f"ctmc const double r = 1e-3; module m {body} endmodule")
        return jr.load(tmp_path / "m.sm").with_delays(**laws)

    return read


def holds(result, truth, rel_error=1e-3):
    assert (result.status, result.method) == ("ok", "exact") and result.rel_error < rel_error
    assert result.estimate == approx(truth, rel=result.rel_error + 1e-9)


LAWS = [Fixed(), Weibull(2), Weibull(0.7), LogNormal(1), Gamma(2.5), Uniform(1, 3), Uniform(0, 1)]


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_a_time_to_failure_follows_the_transform_of_the_repair(prism, law):
    model = prism("n:[0..2]; [] n<2 -> 0.01:(n'=n+1); [fix] n=1 -> 2:(n'=0);", fix=law)
    chance = integrate.quad(
        lambda a: (1 - law.cdf(a)) * math.exp(-a / 200) / 200,
        0,
        900,
        points=[0.5, 1, 1.5, 2, 10, 100],
    )[0]
    holds(jr.estimate(model, "T=? [ F n=2 ]"), 100 * (1 + 1 / chance))


def test_a_queue_with_no_bound_has_the_mean_of_pollaczek_and_khinchine():
    queue = jr.families.mm1(1.0, 2.0, buffer=10**6, start=0).with_delays(service=Weibull(2))
    truth = 0.5 + 0.25 * (4 / math.pi)
    holds(jr.estimate(queue, jr.LongRun(lambda x: 1.0 * x[0])), truth)


def test_a_path_may_start_in_the_set_to_avoid():
    queue = jr.families.mm1(1.0, 2.0, buffer=2, start=0).with_delays(arrival=Fixed())
    holds(jr.estimate(queue, jr.Reach("full", avoid="empty")), math.exp(-2))


@pytest.mark.parametrize(("resume", "truth"), [(False, 2 * (math.e - 1)), (True, 2)])
def test_a_clock_starts_afresh_unless_it_resumes(prism, resume, truth):
    body = "n:[0..2]; [job] n=0 -> 1:(n'=2); [] n=0 -> 1:(n'=1); [] n=1 -> 1:(n'=0);"
    holds(jr.estimate(prism(body, job=Fixed(), resume=resume), "T=? [ F n=2 ]"), truth)


def test_a_command_with_two_updates_has_one_clock_and_two_commands_have_two(prism):
    one = prism("n:[0..2]; [go] n=0 -> 1:(n'=1) + 3:(n'=2);", go=Weibull(2))
    two = prism("n:[0..2]; [go] n=0 -> 1:(n'=1); [go] n=0 -> 3:(n'=2);", go=Weibull(2))
    holds(jr.estimate(one, "P=? [ F n=1 ]"), 1 / 4)
    holds(jr.estimate(two, "P=? [ F n=1 ]"), 1 / 10, 0.003)


def test_a_branch_that_the_question_ignores_still_takes_its_turn(prism):
    model = prism("a:[0..1]; b:[0..1]; [go] true -> 1:(a'=1) + 3:(b'=1);", go=Fixed())
    holds(jr.estimate(model, "P=? [ F<=0.5 a=1 ]"), 1 - 0.75**2)


def test_independent_parts_and_their_derivative(prism):
    body = "".join(f"f{n}:[0..1];" for n in range(30))
    body += "".join(f"[wear] f{n}=0 -> r:(f{n}'=1);" for n in range(30))
    query = f"P=? [ F<=50 {'+'.join(f'f{n}' for n in range(30))}>=5 ]"
    result = jr.estimate(prism(body, wear=Weibull(2.5)), query, gradient=True)

    def truth(rate):
        return stats.binom.sf(4, 30, -math.expm1(-((50 * rate * special.gamma(1.4)) ** 2.5)))

    holds(result, truth(1e-3))
    slope = result.gradient["r"]
    assert slope.ci_low < (truth(1.00001e-3) - truth(0.99999e-3)) / 2e-8 < slope.ci_high
    assert slope.ci_high < 1.02 * slope.ci_low


@pytest.mark.parametrize(("period", "share"), [(1, 1 / 3), (2, 7 / 12)])
def test_periodic_tests_keep_their_phase(prism, period, share):
    """With independent phases the shares would be 1/4 and 1/2."""
    body = "a:[0..1]; b:[0..1]; [] a=0 -> 1e-9:(a'=1); [] b=0 -> 1e-9:(b'=1);"
    body += f"[test] true -> 1:(a'=0); [test] true -> 1/{period}:(b'=0);"
    model = prism(body, test=Fixed())
    holds(jr.estimate(model, "S=? [ a+b=2 ]"), share * 1e-18)
    holds(jr.estimate(model, "P=? [ F=4.5 a+b=2 ]"), 0.25e-18)
    assert jr.estimate(model, "P=? [ F=4 a+b=2 ]").estimate == 0


def test_moves_due_together_come_in_order():
    query = jr.Reach(lambda x: (x[0] == 1) & (x[1] == 3), within=0.3, after=0.3)
    holds(jr.estimate(two_timers(1 / 0.3, 1 / 0.1), query, method="exact"), 1)


@pytest.mark.parametrize(
    ("body", "query", "why"),
    [
        (
            "[a] n=0 -> 1:(n'=1); [b] n=0 -> 1:(n'=2); [] n=1 -> 1:(n'=0);",
            "P=? [ F<=9 n=2 ]",
            "same instant",
        ),
        ("[a] n=0 -> 1:(n'=1); [b] n=1 -> 2:(n'=2);", "P=? [ F<=1.5 n=2 ]", "time bound"),
        (
            "[a] n=1 -> 1:(n'=2); [c] n=1 -> 3:(n'=0); [b] n=0 -> 1:(n'=1);",
            "P=? [ F n=2 ]",
            "rule out",
        ),
    ],
)
def test_what_stages_would_get_wrong_is_refused(prism, body, query, why):
    model = prism(
        f"n:[0..2]; {body}", a=Fixed(), b=Fixed(), **{"c": Uniform(1, 2)} if "[c]" in body else {}
    )
    with pytest.raises(jr.TooLargeError, match=why):
        jr.estimate(model, query, method="exact")


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_random_models_agree_with_an_event_list(seed):
    shape = ["weibull", "triangle", "early", "lognormal"][seed]
    reference = RandomModel.drawn(seed, ["exponential", shape, "gamma"])
    for query, mean, error in zip(QUERIES, *reference.means(END), strict=True):
        result = jr.estimate(reference.model(), query, method="exact")
        assert result.estimate == approx(mean, abs=4 * error + result.ci_high - result.estimate)


QUEUE = jr.families.mm1(1.0, 2.0, buffer=4, start=1)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda: QUEUE.with_delays(servic=Fixed()), "service"),
        (lambda: QUEUE.with_delays(service=3), "needs a law"),
        (lambda: QUEUE.with_delays(service=stats.norm(5, 1)), "negative"),
        (lambda: QUEUE.with_delays(service=stats.pareto(0.9)), "finite mean"),
        (lambda: QUEUE.with_delays(service=stats.poisson(3)), "continuous"),
        (lambda: QUEUE.with_delays(service=stats.gamma), "frozen"),
        (lambda: Weibull(-1), "shape"),
        (lambda: LogNormal(math.nan), "cv"),
        (lambda: Uniform(3, 1), "low below high"),
    ],
)
def test_bad_laws(bad, message):
    with pytest.raises(jr.InputError, match=message):
        bad()


@pytest.mark.parametrize(
    "use",
    [
        lambda model, query: jr.estimate(model, query, method="aggregation"),
        lambda model, query: jr.estimate(model, query, proposal=QUEUE),
        lambda model, query: jr.enumerate_states(model),
        lambda model, query: jr.control.objective(model, query),
        lambda model, query: jr.design.minimise(
            model, query, lower={"service": 1}, upper={"service": 3}
        ),
        lambda model, query: jr.explain(model, query),
        lambda model, query: jr.plots.values(model, query),
    ],
)
def test_nothing_takes_such_a_model_for_a_chain(use):
    with pytest.raises(jr.InputError, match="delays"):
        use(QUEUE.with_delays(service=Fixed()), jr.Reach("full", avoid="empty"))


def test_stages_do_not_average_over_a_cycle_that_never_drifts(prism):
    """Days of ten hours and nights of fourteen. It is down only by day, and soon comes back up."""
    body = "night:[0..1]; down:[0..1]; [turn] true -> night=0 ? 1/10 : 1/14:(night'=1-night);"
    body += "[] night=0 & down=0 -> r:(down'=1); [] down=1 -> 4:(down'=0);"
    with pytest.raises(jr.TooLargeError, match="does not settle"):
        jr.estimate(prism(body, turn=Fixed()), "P=? [ F=1209 down=1 ]", method="exact")


@pytest.mark.parametrize("channels", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_brief_fixed_repair_after_a_periodic_test(prism, channels):
    """A failure is hidden until the test. To first order, its chance grows evenly until then."""
    body = "".join(f"c{n}:[0..2];" for n in range(channels))
    for n in range(channels):
        body += f"[] c{n}=0 -> 1e-13:(c{n}'=1); [mend] c{n}=2 -> 1/5:(c{n}'=0);"
        body += f"[test] true -> 1/1000:(c{n}'=c{n}=1 ? 2 : c{n});"
    down = "&".join(f"c{n}>0" for n in range(channels))
    truth = (1005e-13 ** (channels + 1) - 5e-13 ** (channels + 1)) / (channels + 1) / 1e-10
    holds(
        jr.estimate(prism(body, test=Fixed(), mend=Fixed()), f"S=? [ {down} ]", method="exact"),
        truth,
    )
