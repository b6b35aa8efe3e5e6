"""Seeded random models, against the scalar simulator path by path, and against `solve`.

Each input is written twice, as a `Twin`: for the package, and in plain Python for `scalar`.
HESIMSTATS_RANDOM_MODELS=500 tries that many models in each test.
"""

import itertools
import math
import os
import random
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs
from tests.simulation.individual import scalar

# Few paths and coarse grids are meant here.
pytestmark = pytest.mark.filterwarnings("ignore::hesimstats.ModelWarning")

AGE, MALE = hs.column("age"), hs.column("male")
STRATEGIES = ["Old", "New"]
HORIZON = 8
RISKS = {
    "male": {age: min(0.06 * 1.06 ** (age - 60), 0.6) for age in range(60, 130)},
    "female": {age: min(0.03 * 1.08 ** (age - 60), 0.5) for age in range(60, 130)},
}
TABLE = hs.life_table(pd.DataFrame(RISKS).rename_axis("age").reset_index(), open_ended=False)


def seeds(default, *awkward):
    return sorted({*range(int(os.environ.get("HESIMSTATS_RANDOM_MODELS", default))), *awkward})


class Lomax(hs.Family):
    parameters = {"shape": "log", "scale": "log"}
    location = "scale"

    def cumhaz(self, t, shape, scale):
        return shape * np.log1p(t / scale)


class Twin(NamedTuple):
    """An input of the package, and the same as a function of a `scalar.Stay`."""

    package: Any
    plain: Callable


class Varying(NamedTuple):
    """A quantity, the same as a function of a stay and model time, and the times of its jumps."""

    package: Any
    plain: Callable
    breaks: Callable = lambda stay: ()


class Curve(NamedTuple):
    """A curve, its `scalar.Hazard` by stay, and the risks that race if nothing modifies it."""

    package: Any
    plain: Callable
    clock: str
    parts: tuple = ()

    def risks(self):
        return self.parts or (scalar.Risk(self.clock, self.plain),)

    def origin(self, stay):
        return stay.entry if self.clock == "reset" else 0.0


# Each family as a function of two numbers near 1: the package's arguments, and the plain hazard.
KNOTS = [-2, 0, 1, 2]
FAMILIES = {
    "exponential": (
        lambda a, b: ("exponential", {"rate": 0.3 * a / b}),
        lambda a, b: scalar.weibull(1, b / a / 0.3),
    ),
    "weibull": (
        lambda a, b: ("weibull", {"shape": a, "scale": 3 * b}),
        lambda a, b: scalar.weibull(a, 3 * b),
    ),
    "weibull_ph": (
        lambda a, b: ("weibull_ph", {"shape": a, "scale": b / 50, "time_unit": "months"}),
        lambda a, b: scalar.weibull(a, (50 / b) ** (1 / a) / 12),
    ),
    "weibull_nma": (
        lambda a, b: ("weibull_nma", {"a0": -b, "a1": a - 1}),
        lambda a, b: scalar.fracpoly([-b, a - 1], [0]),
    ),
    "gompertz": (
        lambda a, b: ("gompertz", {"shape": (a - 1.2) / 5, "rate": 0.25 * b}),
        lambda a, b: scalar.gompertz((a - 1.2) / 5, 0.25 * b),
    ),
    "gamma": (
        lambda a, b: ("gamma", {"shape": a, "rate": 0.4 * b}),
        lambda a, b: scalar.gamma(a, 0.4 * b),
    ),
    "lognormal": (
        lambda a, b: ("lognormal", {"meanlog": b, "sdlog": a}),
        lambda a, b: scalar.lognormal(b, a),
    ),
    "loglogistic": (
        lambda a, b: ("loglogistic", {"shape": 1.3 * a, "scale": 2 * b}),
        lambda a, b: scalar.loglogistic(1.3 * a, 2 * b),
    ),
    **{
        f"gengamma {Q}": (
            lambda a, b, Q=Q: ("gengamma", {"mu": b, "sigma": a, "Q": Q}),
            lambda a, b, Q=Q: scalar.gengamma(b, a, Q),
        )
        for Q in (-0.6, 0.5)
    },
    "genf": (
        lambda a, b: ("genf", {"mu": b, "sigma": 0.9, "Q": 0.3, "P": a}),
        lambda a, b: scalar.genf(b, 0.9, 0.3, a),
    ),
    "fracpoly": (
        lambda a, b: (hs.FracPoly([0, 0.5]), {"gamma": [-b, a / 2, -0.4]}),
        lambda a, b: scalar.fracpoly([-b, a / 2, -0.4], [0, 0.5]),
    ),
    "piecewise": (
        lambda a, b: (hs.Piecewise([0.7, 2, 4.5]), {"rate": [0.3 * a, 0, 0.5 * b, 0.2]}),
        lambda a, b: scalar.piecewise([0.3 * a, 0, 0.5 * b, 0.2], [0.7, 2, 4.5]),
    ),
    **{
        f"{scale} spline": (
            lambda a, b, scale=scale: (
                hs.Spline(knots=KNOTS, scale=scale),
                {"gamma": [-b, a, 0.04, -0.03]},
            ),
            lambda a, b, scale=scale: scalar.spline([-b, a, 0.04, -0.03], KNOTS, scale),
        )
        for scale in ("hazard", "odds", "normal")
    },
    "own family": (
        lambda a, b: (Lomax, {"shape": 2 * a, "scale": 4 * b}),
        lambda a, b: scalar.lomax(2 * a, 4 * b),
    ),
}
MODIFIERS = (
    "hazard_ratio", "time_ratio", "splice", "cure", "mixture", "wane", "look_up", "plus", "floor"
)  # fmt: skip


class RandomModel:
    """A model drawn from a seed, as `package` and in the parts that `scalar` needs."""

    def __init__(self, seed, with_visits):
        self.random, self.with_visits = random.Random(seed), with_visits
        self.names = (f"p{k}" for k in itertools.count())
        self.living = ["A", "B", "C"][: self.random.choice([1, 2, 2, 3, 3])]
        self.patients = pd.DataFrame(
            {
                "age": [self.between(60, 68), self.between(70, 78)],
                "male": [0, 1],
                "weight": [1, self.between(0.5, 3)],
                "first": ["A", self.random.choice(self.living)],
            }
        )
        self.max_age = self.random.choice([79.3, 120])
        self.moves = self.graph()
        self.values = {f"value {k}": self.value() for k in range(4)}
        self.values["qalys"] = self.yearly(self.living)
        self.discount = self.discounting()
        self.package = hs.IndividualModel(
            {a: {b: curve.package for b, curve in row.items()} for a, row in self.moves.items()},
            strategies=STRATEGIES,
            patients=self.patients,
            weights="weight",
            start=hs.column("first"),
            utility=self.values["qalys"].package,
            costs={name: value.package for name, value in self.values.items() if name != "qalys"},
            discount=self.discount.package,
            horizon=HORIZON,
            max_age=self.max_age,
        )

    def between(self, low, high):
        return self.random.uniform(low, high)

    def graph(self):
        moves = {}
        for k, state in enumerate(self.living):
            onward = self.living[k + 1 : k + 2]
            others = [s for s in self.living if s not in (state, *onward)]
            targets = [*onward, "Dead", *(s for s in others if self.random.random() < 0.4)]
            self.random.shuffle(targets)
            moves[state] = {target: self.transition() for target in targets}
        return moves

    # Numbers

    def number(self, low, high, history=True):
        """Return a number in a range, fixed for a stay, that varies by something or by nothing."""
        a, b = self.between(low, high), self.between(low, high)
        name, state = next(self.names), self.random.choice(self.living)
        # Each is between 0 and 1.
        shares = [
            Twin(0, lambda s: 0),
            Twin(hs.Uniform(0, 1, name=name), lambda s: s.draw[name]),
            Twin(hs.Uniform(0, 1, name=name), lambda s: s.draw[name]),
            Twin(hs.by("strategy", {"Old": 0, "New": 1}), lambda s: s.strategy == "New"),
            Twin(hs.by("strategy", {"Old": 1, "New": 0}), lambda s: s.strategy == "Old"),
            Twin((AGE - 60) / 20, lambda s: (s.patient["age"] - 60) / 20),
        ]
        if history:
            late = Twin(hs.entry_time / (2 + hs.entry_time), lambda s: s.entry / (2 + s.entry))
            shares.append(late)
        if history and self.with_visits:
            shares.append(Twin(0.5 ** hs.visits(state), lambda s: 0.5 ** s.visits[state]))
        share = self.random.choice(shares)
        return Twin(a + (b - a) * share.package, lambda s: a + (b - a) * share.plain(s))

    def varying(self, low, high, in_state=True):
        """Return a number in a range that may change during a stay, in steps or smoothly."""
        (a, first), (b, last) = self.number(low, high), self.number(low, high)
        cut, band, pace = self.between(0.2, 4), self.between(66, 80), self.between(0.2, 1)

        def fading(s, t):
            return last(s) + (first(s) - last(s)) * math.exp(-pace * t)

        forms = [
            Varying(a, lambda s, t: first(s)),
            Varying(
                hs.where(hs.time < cut, a, b),
                lambda s, t: first(s) if t < cut else last(s),
                lambda s: [cut],
            ),
            Varying(
                hs.steps(AGE + hs.time, {0: a, band: b}),
                lambda s, t: first(s) if s.patient["age"] + t < band else last(s),
                lambda s: [band - s.patient["age"]],
            ),
            Varying(b + (a - b) * np.exp(-pace * hs.time), fading),
        ]
        if in_state:
            forms += [
                Varying(
                    hs.steps(hs.time_in_state, {0: a, cut: b}),
                    lambda s, t: first(s) if t - s.entry < cut else last(s),
                    lambda s: [s.entry + cut],
                ),
                Varying(
                    b + (a - b) * np.exp(-pace * hs.time_in_state),
                    lambda s, t: fading(s, t - s.entry),
                ),
            ]
        return self.random.choice(forms)

    # Curves

    def transition(self):
        if self.random.random() < 0.05:
            wait = self.number(1, 5)
            return Curve(hs.after(wait.package), lambda s: scalar.FixedWait(wait.plain(s)), "reset")
        curve = self.family(self.random.choice(["reset", "forward"]))
        for _ in range(self.random.choice([0, 1, 1, 2, 2, 3])):
            curve = getattr(self, self.random.choice(MODIFIERS))(curve)
        return curve

    def family(self, clock, history=True):
        arguments, hazard = self.random.choice(list(FAMILIES.values()))
        a, b = self.number(0.75, 1.7, history), self.number(0.7, 1.5, history)
        family, parameters = arguments(a.package, b.package)
        curve = hs.curve(family, clock=clock, **parameters)
        return Curve(curve, lambda s: hazard(a.plain(s), b.plain(s)), clock)

    def life_table(self):
        """Return a life table's curve: for the patient's sex, or for a mix."""

        def of_sex(s, sex):
            return scalar.life_table(RISKS[sex], s.patient["age"])

        def by_sex(s):
            return of_sex(s, ["female", "male"][s.patient["male"]])

        def mixed(s):
            return scalar.mixture([of_sex(s, "male"), of_sex(s, "female")], [0.6, 0.4])

        if self.random.random() < 0.6:
            own = TABLE.curve(sex=hs.where(MALE, "male", "female"))
            return Curve(own, by_sex, "forward", (scalar.Risk("forward", by_sex, table="own"),))
        mix = TABLE.curve(sex={"male": 0.6, "female": 0.4})
        return Curve(mix, mixed, "forward", (scalar.Risk("forward", mixed, table="mixed"),))

    def _ratio(self, verb, curve, low, high):
        # On the forward clock a curve has a past before the stay, with no time in the state.
        ratio = self.varying(low, high, in_state=curve.clock == "reset")

        def plain(s):
            origin = curve.origin(s)
            breaks = [t - origin for t in ratio.breaks(s)]
            return getattr(scalar, verb)(
                curve.plain(s), lambda t: ratio.plain(s, origin + t), breaks
            )

        return Curve(getattr(curve.package, verb)(ratio.package), plain, curve.clock)

    def hazard_ratio(self, curve):
        return self._ratio("hazard_ratio", curve, 0.4, 1.8)

    def time_ratio(self, curve):
        return self._ratio("time_ratio", curve, 0.8, 1.6)

    def splice(self, curve):
        later, at = self.family(curve.clock), self.number(0.5, 4)
        return Curve(
            curve.package.splice(later.package, at=at.package),
            lambda s: scalar.wane(curve.plain(s), later.plain(s), at.plain(s), at.plain(s)),
            curve.clock,
        )

    def cure(self, curve):
        kind, share = self.random.choice(["mixture", "nonmixture"]), self.number(0.05, 0.4)
        return Curve(
            curve.package.cure(share.package, kind=kind),
            lambda s: getattr(scalar, f"{kind}_cure")(curve.plain(s), share.plain(s)),
            curve.clock,
        )

    def mixture(self, curve):
        other, (share, weight) = self.family(curve.clock), self.number(0.2, 0.8)
        return Curve(
            hs.mixture([curve.package, other.package], [share, 1 - share]),
            lambda s: scalar.mixture([curve.plain(s), other.plain(s)], [weight(s), 1 - weight(s)]),
            curve.clock,
        )

    def wane(self, curve):
        start, end = self.number(0.3, 2), self.number(2.5, 6)
        to_strategy = Twin("Old", lambda s: curve.plain(s._replace(strategy="Old")))
        to = self.random.choice([to_strategy, self.family(curve.clock)])

        def plain(s):
            period = (time.plain(s) - curve.origin(s) for time in (start, end))
            return scalar.wane(curve.plain(s), to.plain(s), *period)

        waning = curve.package.wane(to=to.package, start=start.package, end=end.package)
        return Curve(waning, plain, curve.clock)

    def look_up(self, curve):
        other, cut = self.family(curve.clock), self.between(1, 5)
        if self.random.random() < 0.5:
            return Curve(
                hs.where(MALE, curve.package, other.package),
                lambda s: (curve if s.patient["male"] else other).plain(s),
                curve.clock,
            )
        return Curve(
            hs.steps(hs.time, {0: curve.package, cut: other.package}),
            lambda s: scalar.wane(curve.plain(s), other.plain(s), *[cut - curve.origin(s)] * 2),
            curve.clock,
        )

    def _with_background(self, curve):
        """Return a background, and its plain hazard on a curve's clock."""
        # A floor is thinned only if its background is a function of model time alone.
        is_table = self.random.random() < 0.75
        background = self.life_table() if is_table else self.family("forward", history=False)
        return background, lambda s: scalar.seen_from(curve.origin(s), background.plain(s))

    def plus(self, curve):
        background, seen = self._with_background(curve)
        return Curve(
            curve.package.plus(background.package),
            lambda s: scalar.plus(curve.plain(s), seen(s)),
            curve.clock,
            (*curve.risks(), *background.risks()),
        )

    def floor(self, curve):
        background, seen = self._with_background(curve)

        def own(s):  # In model time. Thinning reads only its rate.
            hazard = curve.plain(s)
            return scalar.Hazard(lambda t: hazard.rate(t - curve.origin(s)))

        return Curve(
            curve.package.floor(background.package),
            lambda s: scalar.floor(curve.plain(s), seen(s)),
            curve.clock,
            (scalar.Risk(curve.clock, curve.plain), background.risks()[0]._replace(less=own)),
        )

    # Values

    def value(self):
        kind = self.random.choice(["yearly", "yearly", "move", "times", "doses"])
        state = self.random.choice(self.living)
        if kind == "doses" and not any("A" in row for row in self.moves.values()):
            return self.doses()
        if kind == "move":
            amount, target = self.varying(0.2, 1), self.random.choice(list(self.moves[state]))
            paid = hs.once(amount.package, leaving=state, entering=target)
            return Twin(paid, only_in([state], scalar.on_entering(target, amount.plain)))
        if kind == "times":
            amount, times = self.varying(0.2, 1), sorted(self.between(0, HORIZON) for _ in range(4))
            paid = {state: hs.once(amount.package, at=times)}
            return Twin(paid, only_in([state], scalar.at_times(times, amount.plain)))
        return self.yearly(self.random.choice([[state], self.living]))

    def yearly(self, states):
        ageing = Varying(
            hs.population_utility(AGE + hs.time, MALE),
            lambda s, t: population_utility(s.patient["age"] + t, s.patient["male"]),
        )
        one = self.varying(0.2, 1)
        other = self.random.choice([Varying(1, lambda s, t: 1), ageing, self.varying(0.5, 1)])
        worth = scalar.yearly(
            lambda s, t: one.plain(s, t) * other.plain(s, t),
            lambda s: [*one.breaks(s), *other.breaks(s)],
        )
        return Twin(dict.fromkeys(states, one.package * other.package), only_in(states, worth))

    def doses(self):
        """Return doses in the first state, which go to the expected share and not by the path."""
        scale, until, times = self.between(1, 4), self.between(1, 5), np.arange(0.1, 6, 0.7)

        def worth(s, discount):
            total = 0.0
            for t in times[times < min(until, self.max_age - s.patient["age"])]:
                staying = math.prod(c.plain(s).survival(t) for c in self.moves["A"].values())
                total += min(staying, math.exp(-((t / scale) ** 1.2))) * discount.survival(t)
            return total

        on_drug = hs.curve("weibull", shape=1.2, scale=scale)
        paid = {"A": hs.during(on_drug, hs.once(1, at=times), until=until)}
        return Twin(paid, only_in(["A"], worth))

    def discounting(self):
        """Return the discounting. Its factor is the survival under a piecewise hazard."""
        rates, cut = [self.between(0, 0.1), self.between(0, 0.1)], self.between(1, 6)
        if self.random.random() < 0.5:
            return Twin(rates[0], scalar.piecewise([math.log1p(rates[0])], []))
        stepped = hs.steps(hs.time, {0: rates[0], cut: rates[1]})
        return Twin(hs.Discount(stepped, compounding="continuous"), scalar.piecewise(rates, [cut]))

    def by_hand(self, parameters, seed, replicates):
        """Return the paths and the totals of the scalar simulator."""
        risks = {a: {b: c.risks() for b, c in row.items()} for a, row in self.moves.items()}
        worths = {name: value.plain for name, value in self.values.items()}
        worths["life_years"] = scalar.yearly(lambda s, t: 1)
        patients, paths, totals = self.patients.to_dict("records"), [], {}
        for (draw, drawn), strategy, (row, patient), replicate in itertools.product(
            enumerate(parameters), STRATEGIES, enumerate(patients), range(replicates)
        ):
            first = scalar.Stay(drawn, strategy, patient, patient["first"], 0.0, Counter())
            numbers = scalar.random_numbers(seed, draw, row, replicate)
            share = patient["weight"] / self.patients["weight"].sum() / replicates
            total = totals.setdefault((draw, strategy), Counter())
            for stay in scalar.live(risks, first, numbers, HORIZON, self.max_age):
                move = (stay.state, stay.destination or "", stay.entry, stay.exit)
                paths.append((draw, strategy, row, replicate, *move))
                for name, worth in worths.items():
                    total[name] += share * worth(stay, self.discount.plain)
        columns = ["draw", "strategy", "patient", "replicate", "from", "to", "start", "stop"]
        return pd.DataFrame(paths, columns=columns), pd.DataFrame(list(totals.values()))


def only_in(states, worth):
    return lambda stay, discount: worth(stay, discount) if stay.state in states else 0.0


def population_utility(age, male):
    return 0.9508566 + 0.0212126 * male - 0.0002587 * age - 0.0000332 * age**2


@pytest.mark.parametrize("seed", seeds(16, 41))
def test_paths_and_totals_are_those_of_the_scalar_simulator(seed):
    model = RandomModel(seed, with_visits=True)
    run = model.package.simulate(2, seed, threads=1, replicates=2, keep_paths=True)
    parameters = [run.parameters.iloc[draw].to_dict() for draw in range(2)]
    paths, totals = model.by_hand(parameters, seed, replicates=2)

    labels, times = paths.columns[:-2], paths.columns[-2:]
    found = run.paths.assign(to=run.paths["to"].astype(object).fillna(""))
    assert found[labels].to_numpy().tolist() == paths[labels].to_numpy().tolist()
    np.testing.assert_allclose(found[times], paths[times], rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(run.totals()[totals.columns], totals, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("seed", seeds(6))
def test_means_are_those_of_solve(seed):
    model = RandomModel(f"solve {seed}", with_visits=False)
    columns, batches, replicates = ["life_years", *model.values], 40, 100
    solved = model.package.solve(step=1 / 8, threads=1)
    # Each draw is the base case again, so the spread of the draws is Monte Carlo error alone.
    base = model.package.parameters().set_index("name")["base"]
    again = pd.DataFrame([base.to_numpy()] * batches, columns=base.index)
    totals = model.package.simulate(again, seed, threads=1, replicates=replicates).totals()
    simulated = totals.groupby("strategy", observed=True)[columns]

    expected = solved.totals()[columns].to_numpy()
    # The spread says nothing of an event too rare to be seen. Each is worth about 1.
    unseen = 5 / (batches * replicates)
    stated = solved.error[columns].to_numpy()
    # Some errors are large, where an amount falls due near the end of a fixed wait.
    assert solved.error["life_years"].max() < 0.02, "too coarse to tell"
    # The stated error is an estimate and not a bound, but it must not be far too low.
    allowed = 5 * simulated.sem().to_numpy() + 2 * stated + unseen
    np.testing.assert_array_less(np.abs(simulated.mean().to_numpy() - expected), allowed)
