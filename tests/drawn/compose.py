"""The grammar, which puts words together into a problem that may or may not be well posed."""

from dataclasses import replace

import numpy as np

from . import vocabulary
from .problem import Factor, Problem, Term
from .vocabulary import ROUGH, SMOOTH, number, pick, size

TASKS = {"run": 0.4, "ground": 0.25, "excited": 0.17, "gradient": 0.18}
"""The share of each task. Runs have the most ways to go wrong."""
DIMENSIONS = {1: 0.25, 2: 0.55, 3: 0.2}
"""The share of each number of axes. Two are the cheapest that have a coupling."""
SHAPES = {"trap": 0.37, "ring": 0.23, "box": 0.15, "wells": 0.1, "radial": 0.08, "free": 0.07}
"""The share of each shape of an axis. Traps are what most users have."""
MOMENTA = 0.25
"""The share of problems with further terms in the momenta."""
AS_OPERATORS = 0.15
"""The share of the others that is written in operators all the same."""
BEAMS = 0.2
"""The share of runs on one or two axes in which a fast packet meets a barrier."""
SOURCES = 0.12
"""The share of problems with a source, among those that can have one."""
WEAK = {"lattice": 0.1, "packet": 0.12, "source": 0.08, "colour": 0.06, None: 0.64}
"""The share of problems on one or two axes with a part that is fast, and not far above `tol`. All
but the lattice need a wave that moves."""
FASTEST = {1: 32, 2: 14}
"""The largest wave number of such a part, by the number of axes, which the reference can afford."""
DIGITS = {1: 6, 2: 6, 3: 5}
"""The most digits that are asked for, by the number of axes, so that a trial stays cheap."""
ROUGH_DIGITS = {1: 5, 2: 3, 3: 2}
"""The same with jumps, kinks or singularities, where bases converge only as a power."""
COSTLY_GRADIENTS = {1: 1e-3, 2: 1e-3, 3: 1e-2}
"""The least tolerance of a gradient on a train or in a rough potential, by the number of axes.
Tighter ones can take minutes."""
STATIONARY_DIGITS = 1
"""Eigenstates of rough potentials are asked for this many more, since they take no steps."""


def _weighted(rng, shares):
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def compose(seed, index, attempt):
    """A candidate. What `seed` and `index` alone decide keeps its share however many fail."""
    fixed = np.random.default_rng([seed, index])
    task, ndim = _weighted(fixed, TASKS), _weighted(fixed, DIMENSIONS)
    train = bool(fixed.random() < 1 / 3) and ndim > 1
    levels = pick(fixed, (2, 2, 2, 3) if ndim < 3 else (2,)) if fixed.random() < 0.22 else 1
    rough = fixed.random() < 0.3
    draft = _Draft(np.random.default_rng([seed, index, attempt + 1]), task, ndim, levels, rough)
    momenta = bool(fixed.random() < MOMENTA)
    operators = momenta or bool(fixed.random() < AS_OPERATORS)
    weak = _weighted(fixed, WEAK) if ndim in FASTEST else None
    least = COSTLY_GRADIENTS[ndim] if task == "gradient" and (train or rough) else 0.0
    problem = draft.problem(momenta, fixed.random() < SOURCES, weak, least)
    return replace(problem, train=train, operators=operators, words=draft.vocabulary_used(train))


class _Draft:
    """A problem while it is being written."""

    def __init__(self, rng, task, ndim, levels, rough):
        self.rng, self.task, self.ndim, self.levels = rng, task, ndim, levels
        self.kinds = SMOOTH + ROUGH * 2 * rough
        self.moves = task in ("run", "gradient")
        self.axes, self.shapes, self.potential, self.data, self.words = [], [], [], [], set()
        self.start = pick(rng, ("constant", "symmetric", "eigenstate", "moving", "moving"))
        self.sources, self.time = [], 0.0

    def problem(self, momenta, source, weak, least):
        """Draw everything, with a tolerance of at `least` so much."""
        rng, observable = self.rng, None
        self._add_axes()
        # Only splitting takes a source, so a gradient in a stiff problem would take many minutes.
        stiff = self.task == "gradient" and (least or momenta)
        may_be_fed = self.moves and self.levels == 1 and not stiff
        travels = (weak == "packet" and self.moves) or (weak == "source" and may_be_fed)
        fast = self._fast_packet() if travels else None
        if not (self.moves and self.start == "eigenstate"):
            self._add_singles()
        for _ in range(0 if self.ndim == 1 else rng.integers(self.ndim - 1, self.ndim + 1)):
            self._add_coupling()
        self._add_levels()
        if self.moves:
            self._add_motion()
        for _ in range(rng.integers(1, 3) * momenta):
            self._add_momenta()
        if self.task == "gradient":
            self._add_parameter()
            observable = Term(1, self._factors(1, SMOOTH))
        rough = any(
            factor.word in (*ROUGH, "singular")
            for term in self.potential
            for factor in term.factors.values()
        )
        digits = DIGITS[self.ndim]
        if rough:
            digits = ROUGH_DIGITS[self.ndim] + (0 if self.moves else STATIONARY_DIGITS)
        tol = max(float(f"1e-{rng.integers(2, digits + 1)}"), least)
        if source and may_be_fed:
            self._add_source(self._waves("moving"), self._strength(0.2, 3))
        if fast:
            self._add_weak_packet(*fast, tol, weak)
        elif weak == "lattice":
            self._add_weak_lattice(tol)
        elif weak == "colour" and self.moves:
            self._add_weak_colour(tol, may_be_fed and rng.random() < 0.5)
        return Problem(
            task=self.task,
            tol=tol,
            axes=tuple(self.axes),
            potential=tuple(self.potential),
            levels=self.levels,
            data=tuple(self.data),
            sources=tuple(self.sources),
            time=self.time,
            count=int(rng.integers(2, 6)) if self.task == "excited" else 1,
            observable=observable,
        )

    def vocabulary_used(self, train):
        """The words of the finished problem, in alphabetical order."""
        words = self.words | {axis.boundary + " axis" for axis in self.axes}
        words |= {f.word for term in self.potential for f in term.factors.values()}
        words |= {term.pulse.word for term in self.potential + self.sources if term.pulse}
        words |= {f.word + " data" for term in self.data for f in term.factors.values()}
        return tuple(sorted(words | ({"train"} if train else set())))

    def _factors(self, count, kinds=None):
        """Bounded factors on `count` of the axes."""
        chosen = sorted(self.rng.permutation(self.ndim)[:count].tolist())
        words = [pick(self.rng, kinds or self.kinds) for _ in chosen]
        return {
            j: vocabulary.factor(self.rng, self.axes[j], word)
            for j, word in zip(chosen, words, strict=True)
        }

    def _strength(self, low, high):
        return pick(self.rng, (-1, 1)) * size(self.rng, low, high)

    def _add_axes(self):
        """Axes are often alike, since symmetry is what hides a coupling from a mean field."""
        rng, alike = self.rng, self.rng.random() < 0.35
        for j in range(self.ndim):
            if j == 0 or not alike:
                shape = _weighted(rng, SHAPES)
                if self.moves and self.start == "constant" and rng.random() < 0.7:
                    shape = "ring"
                if shape == "free" and (not self.moves or self.ndim == 3):
                    shape = "trap"
                if j == 0 and self.moves and self.ndim < 3 and rng.random() < BEAMS:
                    shape, alike = "beam", False
                axis, terms = vocabulary.axis(rng, shape)
                if shape == "beam":
                    self.time = round(number(rng, 0.7, 1.3) * axis.mass, 2)
            self.axes.append(axis)
            self.shapes.append(terms)
            self.potential += [replace(term, factors={j: term.factors[0]}) for term in terms]

    def _add_singles(self):
        for _ in range(self.rng.integers(self.ndim == 1, 3)):
            factors = self._factors(1, (*self.kinds, "wells"))
            wells = any(factor.word == "wells" for factor in factors.values())
            strength = -size(self.rng, 3, 15) if wells else self._strength(0.5, 8)
            self.potential.append(Term(strength, factors))

    def _add_coupling(self):
        rng, strong = self.rng, self.rng.random() < 0.5
        self.words.add("strong" if strong else "weak")
        factors = self._factors(rng.integers(2, self.ndim + 1))
        strength = self._strength(1, 12 / self.ndim) if strong else self._strength(0.003, 0.3)
        lines = [j for j in factors if self.axes[j].boundary != "periodic"]
        if lines and rng.random() < 0.4:
            self.words.add("polynomial")
            factors |= {j: vocabulary.power(rng) for j in lines}
            strength = size(rng, 0.1, 0.5) / len(lines) if strong else size(rng, 0.003, 0.05)
        self.words.add(f"product of {len(factors)}")
        self.potential.append(Term(round(strength, 4), factors))

    def _add_levels(self):
        rng = self.rng
        for level in range(1, self.levels):
            self.words.add("levels")
            if rng.random() < 0.8:
                self.potential.append(Term(size(rng, 0.2, 10), {}, (level, level)))
            self.potential.append(Term(self._strength(0.3, 4), self._factors(1), (level, level)))
            strength, kinds = self._strength(0.03, 3), self.kinds
            if rng.random() < 0.4:
                self.words.add("complex")
                strength, kinds = complex(strength, self._strength(0.03, 2)), ("phase", *SMOOTH[:2])
            factors = self._factors(rng.integers(self.ndim + 1), kinds)
            pulse = self.moves and rng.random() < 0.25
            entry = (int(rng.integers(level)), level)
            pulse = vocabulary.pulse(rng, self._duration()) if pulse else None
            self.potential.append(Term(strength, factors, entry, pulse))

    def _add_momenta(self):
        """A term that leaves the kinetic energy positive, unless it turns that of an axis round."""
        rng = self.rng
        j, *others = rng.permutation(self.ndim).tolist()
        stiffness, one = 1 / (2 * self.axes[j].mass), Factor("constant", "1")
        words = ["drift", "drift", "mass", *["gauge", "two momenta"] * bool(others)]
        words += ["spin-orbit"] * 3 * (self.levels > 1) + ["negative"] * self.moves
        self.words.add(word := pick(rng, words))
        factors, pulse = {j: one} | self._factors(rng.integers(2)), None
        if word == "mass":
            term = Term(round(number(rng, -0.4, 1.5) * stiffness, 3), factors, momenta={j: 2})
            if any(f.word in ("odd", "periodic") for f in factors.values()):
                term = replace(term, coefficient=round(number(rng, -0.4, 0.4) * stiffness, 3))
        elif word == "two momenta":
            mean = (stiffness / (2 * self.axes[others[0]].mass)) ** 0.5
            pair = {j: one, others[0]: one}
            term = Term(
                round(number(rng, -0.6, 0.6) * mean, 3), pair, momenta=dict.fromkeys(pair, 1)
            )
        elif word == "negative":
            term = Term(-2 * stiffness, {j: one}, momenta={j: 2})
            own = [
                replace(t, coefficient=-2 * t.coefficient, factors={j: t.factors[0]})
                for t in self.shapes[j]
            ]
            self.potential += own
        else:
            if word == "gauge" and self.axes[others[0]].boundary != "periodic":
                factors = {j: one, others[0]: Factor("odd", "#")}
            if self.moves and rng.random() < 0.3:
                pulse = vocabulary.pulse(rng, self._duration())
            strength = round(self._strength(0.2, 1.2 if word == "gauge" else 6) * stiffness, 3)
            entry = pick(rng, ((0, 1), (1, 1))) if word == "spin-orbit" else None
            term = Term(strength, factors, entry, pulse, momenta={j: 1})
        self.potential.append(term)

    def _duration(self):
        """The length of the run, which is shorter if the wave is free to leave."""
        if not self.time:
            free = any(
                axis.boundary == "open" and not terms
                for axis, terms in zip(self.axes, self.shapes, strict=True)
            )
            self.time = size(self.rng, 0.2, 0.6 if free else 3 / self.ndim)
        return self.time

    def _pulsed(self):
        factors = self._factors(self.rng.integers(1, min(self.ndim, 2) + 1))
        pulse = vocabulary.pulse(self.rng, self._duration())
        return Term(self._strength(0.3, 6), factors, pulse=pulse)

    def _waves(self, word):
        pairs = enumerate(zip(self.axes, self.shapes, strict=True))
        return {j: vocabulary.wave(self.rng, axis, terms, word) for j, (axis, terms) in pairs}

    def _add_motion(self):
        rng = self.rng
        self._duration()
        self.data.append(Term(1, self._waves(self.start), (int(rng.integers(self.levels)),)))
        if self.start == "moving" and rng.random() < 0.25:
            level = int(rng.integers(self.levels))
            self.data.append(Term(number(rng, 0.2, 1) * 1j, self._waves("moving"), (level,)))
        if rng.random() < 0.3 or (self.ndim == 1 and self.start == "eigenstate"):
            self.potential.append(self._pulsed())
        if self.task == "run" and rng.random() < 0.15:
            j = int(rng.integers(self.ndim))
            ramp = vocabulary.absorber(rng, self.axes[j])
            self.potential.append(Term(complex(0, -size(rng, 2, 30)), {j: ramp}))

    def _fast_number(self):
        return int(self.rng.integers(6, FASTEST[self.ndim] + 1))

    def _fast_packet(self):
        """The axis and the wave number of one. The run ends before it can reach an open face."""
        j = int(self.rng.integers(self.ndim))
        axis, k = self.axes[j], pick(self.rng, (-1, 1, 1)) * self._fast_number()
        if axis.boundary == "open" or self.rng.random() < 0.5:
            way = number(self.rng, 0.3, 0.5) * (axis.upper - axis.lower) / 2
            self.time = round(way * axis.mass / abs(k), 3)
        return j, k

    def _add_source(self, waves, strength, pulse=None):
        self.words.add("source")
        pulse = pulse or pick(
            self.rng, (vocabulary.pulse(self.rng, self.time), vocabulary.colour(self.rng, 0.3, 5))
        )
        self.sources.append(Term(float(f"{strength:.2g}"), waves, pulse=pulse))

    def _add_weak_colour(self, tol, in_source):
        self.words.add("weak colour")
        pulse = vocabulary.colour(self.rng, 30, 400)
        strength = float(f"{tol * size(self.rng, 3, 300) / self.time:.2g}")
        if in_source:
            self._add_source(self._waves(self.start), strength, pulse)
        else:
            self.potential.append(Term(strength, self._factors(1, SMOOTH), pulse=pulse))

    def _add_weak_packet(self, j, k, tol, kind):
        """It is in the data, or its `kind` is a source. With it often comes a scatterer, strong
        enough to turn its phase by a few radians."""
        rng, waves = self.rng, self._waves(pick(self.rng, ("symmetric", "constant")))
        waves[j] = vocabulary.boosted(waves[j], k, "weak packet")
        share = size(rng, 2 * tol, min(100 * tol, 0.1))
        if kind == "source":
            self.words.add("weak source")
            self._add_source(waves, share / self.time)
        else:
            self.data.append(Term(share, waves, (int(rng.integers(self.levels)),)))
        if rng.random() < 0.7:
            factors = self._factors(self.ndim, SMOOTH)
            factors[j] = vocabulary.scatterer(rng, self.axes[j], k)
            height = self._strength(0.3, 2) * abs(k) / self.axes[j].mass
            self.potential.append(Term(round(height, 2), factors))

    def _add_weak_lattice(self, tol):
        """The data are often given half of its wave number, so that it reflects them."""
        rng, chosen = self.rng, self.rng.permutation(self.ndim)[: self.rng.integers(1, 3)].tolist()
        numbers = {j: self._fast_number() for j in chosen}
        factors = self._factors(rng.integers(self.ndim + 1), SMOOTH)
        factors |= {j: vocabulary.lattice(rng, k) for j, k in numbers.items()}
        recoil = sum(k**2 / (2 * self.axes[j].mass) for j, k in numbers.items())
        closed = all(self.axes[j].boundary != "open" for j in chosen)
        # Out of resonance, the wave changes by the depth over the energy of the recoil.
        depth, pulse = tol * size(rng, 0.3, 30) * recoil, None
        if self.moves and closed and rng.random() < 0.6:
            self.words.add("Bragg")
            bulk, depth = self.data[0], tol * size(rng, 3, 300) / self.time
            moved = {
                j: vocabulary.boosted(bulk.factors[j], k // 2, "reflected")
                for j, k in numbers.items()
            }
            self.data[0] = replace(bulk, factors=bulk.factors | moved)
        if self.moves and rng.random() < 0.3:
            pulse = vocabulary.pulse(rng, self.time)
        entry = pick(rng, (None, (0, 1), (1, 1))) if self.levels > 1 else None
        self.potential.append(Term(float(f"{min(depth, recoil / 20):.2g}"), factors, entry, pulse))

    def _add_parameter(self):
        rng, where = self.rng, pick(self.rng, ("potential", "pulse", "data"))
        self.words.add(f"gradient in {where}")
        if where == "potential":
            plain = [
                k
                for k, term in enumerate(self.potential)
                if term.factors
                and not (term.pulse or term.coefficient.imag)
                and all(f.word not in ("singular", "centrifugal") for f in term.factors.values())
            ]
            if plain:
                k = pick(rng, plain)
                self.potential[k] = replace(self.potential[k], varied=True)
            else:
                self.potential.append(Term(self._strength(0.3, 3), self._factors(1), varied=True))
        elif where == "pulse":
            term = replace(self._pulsed(), varied=True)
            if rng.random() < 0.4:
                self.words.add("zero amplitude")
                term = replace(term, coefficient=0.0)
            self.potential.append(term)
        else:
            level = (int(rng.integers(self.levels)),)
            self.data.append(Term(number(rng, 0.2, 1), self._waves("moving"), level, varied=True))
