"""Small random models with delays, and an event-list simulator that shares no code with jaxrare."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as jr

SHAPES = {
    "exponential": (None, lambda random: random.exponential()),
    "fixed": (jr.laws.Fixed, lambda random: 1.0),
    "weibull": (
        lambda resume: jr.laws.Weibull(2.5, resume),
        lambda random: random.weibull(2.5) / math.gamma(1.4),
    ),
    "early": (lambda resume: jr.laws.Weibull(0.5, resume), lambda random: random.weibull(0.5) / 2),
    "lognormal": (
        lambda resume: jr.laws.LogNormal(1.0, resume),
        lambda random: random.lognormal(-math.log(2) / 2, math.log(2) ** 0.5),
    ),
    "gamma": (lambda resume: jr.laws.Gamma(3, resume), lambda random: random.gamma(3) / 3),
    "uniform": (lambda resume: jr.laws.Uniform(1, 3, resume), lambda r: r.uniform(0.5, 1.5)),
    "triangle": (
        lambda resume: jr.laws.Law(stats.triang(0.25, 0, 12), resume),
        lambda random: random.triangular(0, 3, 12) / 5,
    ),
}


class RandomModel(NamedTuple):
    """Each move has a rate and a successor in each state. The last state is the target."""

    rates: np.ndarray
    successors: np.ndarray
    shapes: list[str]
    resumes: list[Any]

    @classmethod
    def drawn(cls, seed, shapes, states=5):
        random, size = np.random.default_rng(seed), (states, len(shapes))
        rates = random.choice([0, 0.5, 1.3, 2.1], size)
        successors = random.integers(0, states - 1, size)
        rates[:, 0], successors[:, 0] = (
            random.choice([1.4, 2.2], states),
            np.arange(1, states + 1) % states,
        )
        return cls(rates, successors, shapes, (random.random(len(shapes)) < 0.3).tolist())

    def model(self):
        def events(x, params):
            rates = jnp.asarray(self.rates)[x[0]] * params["speeds"]
            return jnp.asarray(self.successors)[x[0]][:, None], rates

        names, last = [f"move{n}" for n in range(len(self.shapes))], len(self.rates) - 1
        params, labels = {"speeds": np.ones(len(names))}, {"last": lambda x: x[0] == last}
        markov = jr.EventModel(events, [0], params, actions=names, labels=labels)
        given = zip(names, self.shapes, self.resumes, strict=True)
        return markov.with_delays({n: SHAPES[s][0](r) for n, s, r in given if SHAPES[s][0]})

    def path(self, random, end):
        """Whether it came to the last state, its time there, and the moves of kind one."""
        draws = [SHAPES[shape][1] for shape in self.shapes]
        work, x, time, spent, made = [draw(random) for draw in draws], 0, 0.0, 0.0, 0
        rates, last = self.rates.tolist(), len(self.rates) - 1
        while True:
            pairs = zip(work, rates[x], strict=True)
            wait, move = min((round(w / r, 11), n) for n, (w, r) in enumerate(pairs) if r)
            spent += (x == last) * min(wait, end - time)
            if (time := time + wait) > end + 1e-9:
                return spent > 0, spent, made
            work = [w - r * wait for w, r in zip(work, rates[x], strict=True)]
            x, made = self.successors[x, move], made + (move == 1)
            for n, draw in enumerate(draws):
                if n == move or not (rates[x][n] or self.resumes[n]):
                    work[n] = draw(random)

    def means(self, end, paths=20_000):
        """Of `path`, with their standard errors."""
        random = np.random.default_rng(0)
        found = np.array([self.path(random, end) for _ in range(paths)], float)
        return found.mean(axis=0), found.std(axis=0) / math.sqrt(paths)
