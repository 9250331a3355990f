"""The words that problems are made of: axes, factors, pulses and data, each with random numbers."""

import math

from .problem import Axis, Factor, Term

SMOOTH = ("even", "odd", "periodic", "gaussian")
ROUGH = ("jump", "kink")
HERMITE = ("1", "#", "(2*{a}*#**2 - 1)")


def number(rng, low, high):
    """A uniform number, rounded so that it is easy to copy."""
    return round(float(rng.uniform(low, high)), 2)


def size(rng, low, high):
    """A number with a uniform logarithm, and two digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.2g}")


def pick(rng, options):
    """One of `options`, each as likely as the next."""
    return options[rng.integers(len(options))]


def axis(rng, shape):
    """An axis of that shape, and the terms that give it the shape, as if it were axis 0."""
    mass = pick(rng, (0.5, 0.5, 1.0, size(rng, 0.3, 4)))
    if shape == "ring":
        return Axis(-math.pi, math.pi, "periodic", mass), []
    if shape == "box":
        half = number(rng, 1.5, 3)
        return Axis(-half, half, "wall", mass), []
    if shape == "free":
        half = number(rng, 9, 12)
        return Axis(-half, half, "open", mass), []
    if shape == "beam":
        barrier = Factor("barrier", f"exp(-(#/{size(rng, 0.2, 1.5)})**2)")
        height = round(pick(rng, (1, 1, -1)) * size(rng, 2, 25) / mass, 2)
        return Axis(-20.0, 20.0, "open", mass), [Term(height, {0: barrier})]
    if shape == "trap":
        half, stiffness = number(rng, 6.5, 8), pick(rng, (1, number(rng, 1, 3)))
        bowl = Term(round(stiffness / (2 * mass), 2), {0: Factor("even", "#**2")})
        return Axis(-half, half, pick(rng, ("open", "open", "open", "wall")), mass), [bowl]
    if shape == "wells":
        half, place = number(rng, 5, 6), number(rng, 1, 1.9)
        wells = Factor("wells", f"(#**2 - {place}**2)**2")
        return Axis(-half, half, "open", mass), [
            Term(round(size(rng, 0.1, 0.4) / mass, 2), {0: wells})
        ]
    momentum = pick(rng, (0, 0, 1, 2))
    terms = [Term(-round(number(rng, 0.5, 2.5) / mass, 2), {0: Factor("singular", "1/#")})]
    if momentum:
        barrier = Factor("centrifugal", f"{momentum * (momentum + 1)}/(2*{mass}*#**2)")
        terms.append(Term(1, {0: barrier}))
    return Axis(0.0, number(rng, 6, 9), "wall", mass), terms


def _place(rng, axis):
    """A point near where the wave lies, and often the very centre of symmetry."""
    if axis.lower == 0:
        return number(rng, 1, 3)
    return pick(rng, (0, number(rng, -1, 1)))


def factor(rng, axis, word):
    """A factor of that kind which is at most 1 in size, and which fits the boundary of `axis`."""
    ring, c = axis.boundary == "periodic", _place(rng, axis)
    shifted = f"(# - {c})" if c else "#"
    slow, width = pick(rng, (1, 1, 2)), number(rng, 0.5, 1.5)
    if word == "even":
        return Factor(word, f"cos({slow}*#)" if ring else f"1/(1 + (#/{2 * width})**2)")
    if word == "odd":
        return Factor(word, f"sin({slow}*#)" if ring else f"tanh(#/{2 * width})")
    if word in ("periodic", "phase"):
        k = int(rng.integers(1, 6)) if ring else number(rng, 1, 5)
        shape = "exp({}j*{})" if word == "phase" else pick(rng, ("cos({}*{})", "sin({}*{})"))
        return Factor(word, shape.format(k, shifted))
    if word == "gaussian":
        shape = (
            f"exp((cos({shifted}) - 1)*2/{width}**2)" if ring else f"exp(-({shifted}/{width})**2)"
        )
        return Factor(word, shape)
    if word == "wells":
        if ring:
            return Factor(word, f"cos({pick(rng, (1, 1.5))}*{shifted})**4")
        apart, depth = number(rng, 0.8, 1.4), pick(rng, (1, number(rng, 0.7, 1)))
        left, right = (f"exp(-3*(# - {round(c + d, 2)})**2)" for d in (-apart, apart))
        return Factor(word, f"({left} + {depth}*{right})")
    if word == "jump":
        if ring or rng.random() < 0.5:
            return Factor(word, f"(abs({shifted}) < {width / 2})", (c - width / 2, c + width / 2))
        return Factor(word, f"(# > {c})", (c,))
    reach = round(axis.upper / 2, 1)
    kinks = (f"abs({shifted})/{reach}", f"exp(-abs({shifted}))")
    return Factor("kink", f"abs(sin({shifted}/2))" if ring else pick(rng, kinks), (c,))


def power(rng):
    """The factor x or its square, for an axis that is not a ring."""
    return pick(rng, (Factor("odd", "#"), Factor("even", "#**2")))


def lattice(rng, k):
    """A lattice with the wave number `k`."""
    return Factor("fine lattice", f"cos({k}*# + {pick(rng, (0, number(rng, 0, 3)))})", carrier=k)


def scatterer(rng, axis, k):
    """A narrow bump or grating in the way of a packet that starts beside the bulk and has the wave
    number `k`."""
    place = round(_centre(axis) + math.copysign(min(3.5, 0.7 * axis.upper), k), 2)
    width = number(rng, 0.3, 0.6)
    bump = f"exp(-((# - {place})/{width})**2)"
    if axis.boundary == "periodic":
        bump = f"exp((cos(# - {place}) - 1)*2/{width}**2)"
    if rng.random() < 0.6:
        return Factor("scatterer", bump)
    return Factor("scatterer", f"{bump}*cos({abs(k)}*#)", carrier=abs(k))


def boosted(data, k, word):
    """The factor `data`, with `k` added to its wave number."""
    return Factor(word, f"{data.formula}*exp({k}j*#)", carrier=abs(k))


def _centre(axis):
    return 1.5 if axis.lower == 0 else 0


def absorber(rng, axis):
    """A ramp from zero, at some way from the centre, to 1 at the upper face."""
    start = round(axis.upper * number(rng, 0.2, 0.6), 2)
    ramp = f"(maximum(abs(#) - {start}, 0)/{round(axis.upper - start, 2)})**2"
    return Factor("absorber", ramp, (-start, start))


def pulse(rng, time):
    """A function of time that acts within a run of that length."""
    middle, width = round(time * number(rng, 0.3, 0.7), 3), round(time * size(rng, 0.05, 0.3), 3)
    bell, frequency = f"exp(-((# - {middle})/{width})**2)", number(rng, 2, 12)
    options = (
        Factor("pulse", bell),
        Factor("pulse", f"{bell}*cos({frequency}*#)"),
        Factor("drive", f"sin({frequency}*#)"),
        Factor("switch", f"(# > {middle})", (middle,)),
    )
    return pick(rng, options)


def colour(rng, low, high):
    """A harmonic function of time, with a frequency in this range."""
    return Factor("colour", f"cos({size(rng, low, high)}*# + {number(rng, 0, 3)})")


def wave(rng, axis, terms, word):
    """Data of that kind on an axis with the `terms` of its shape, or else symmetric data.

    Constants need a ring. Eigenstates are those of a ring, a box or a trap. Beside a singularity
    the data have the power and the cusp that it asks for.
    """
    shape = {term.factors[0].word: term for term in terms}
    ring, box = axis.boundary == "periodic", axis.boundary == "wall" and not terms
    if "singular" in shape:
        barrier = shape["centrifugal"].factors[0](1.0) if "centrifugal" in shape else 0
        order = round(0.5 + math.sqrt(0.25 + 2 * axis.mass * barrier))
        cusp = f"{shape['singular'].coefficient}*{axis.mass}/{order}*#"
        return Factor("cusp", f"#**{order}*exp({cusp} - {number(rng, 0.5, 0.8)}*#**2)")
    if "barrier" in shape:
        return Factor("beam", f"exp(-{number(rng, 0.15, 0.5)}*(# + 5)**2 + {number(rng, 3, 7)}j*#)")
    if word == "constant" and ring:
        return Factor(word, "1")
    if word == "eigenstate" and (ring or box or "even" in shape):
        n = pick(rng, (0, 0, 1, 2))
        if ring:
            return Factor(word, pick(rng, (f"cos({n}*#)", f"exp({n}j*#)")))
        if box:
            return Factor(word, f"sin({n + 1}*pi/2*(#/{axis.upper} + 1))")
        a = f"sqrt(2*{axis.mass}*{shape['even'].coefficient})"
        return Factor(word, f"{HERMITE[n].format(a=a)}*exp(-{a}*#**2/2)")
    moving, a = word == "moving", number(rng, 0.4, 1) + ("wells" in shape) / 2
    shifted = f"(# - {number(rng, -1, 1)})" if moving else "#"
    formula = f"exp({2 * a:.3g}*cos({shifted}))" if ring else f"exp(-{a:.3g}*{shifted}**2)"
    if moving:
        formula += f"*exp({pick(rng, (-2, -1, 1, 3)) if ring else number(rng, -2, 2)}j*#)"
    elif rng.random() < 0.25:
        formula += "*sin(#)"
    if box:
        formula += f"*cos(pi/2*#/{axis.upper})**5"
    return Factor("moving" if moving else "symmetric", formula)
