"""Derives the constants of the compiler's elementary functions.

    python tests/compiler/fit_coefficients.py > jaxfactor/_compiler/coefficients.py

Each polynomial is a Chebyshev series, cut off where the rest is below a tolerance, and written out
in powers. That is within a bit or so of the best polynomial of its degree.
"""

import textwrap

import mpmath as mp

NODES = 48
HEAD = '''"""The elementary functions' constants, as tests/compiler/fit_coefficients.py writes them.

A polynomial is listed from its constant up.
"""

# fmt: off'''


def fitted(function, low, high, bits=56):
    """The shortest such polynomial whose error on the interval is below 2^-bits."""
    middle = (mp.mpf(high) + low) / 2
    radius = (mp.mpf(high) - low) / 2
    angles = [mp.pi * (i + 0.5) / NODES for i in range(NODES)]
    values = [function(middle + radius * mp.cos(angle)) for angle in angles]
    series = [2 * mp.fdot(values, [mp.cos(j * a) for a in angles]) / NODES for j in range(NODES)]
    series[0] /= 2
    count = next(n for n in range(NODES) if mp.fsum(series[n:], absolute=True) < 2.0**-bits)
    points = [mp.cos(angle) for angle in mp.linspace(0, mp.pi, count)]
    powers = mp.matrix([[(middle + radius * t) ** j for j in range(count)] for t in points])
    heights = [mp.fdot(series[:count], [mp.chebyt(j, t) for j in range(count)]) for t in points]
    return tuple(map(float, mp.lu_solve(powers, heights)))


def of_square(function, largest, bits=56):
    return fitted(lambda square: function(mp.sqrt(square)), 0, mp.mpf(largest) ** 2, bits)


def of_log(function):
    return fitted(lambda u: function(mp.exp(u + 0.6875)), -mp.ln2 - 0.6875, 3 * mp.ln2 - 0.6875)


def of_inverse_square(function, bits):
    return of_square(lambda inverse: function(1 / inverse), 1 / 8, bits)


def scaled_erfc(t):
    x = 3 * (1 + t) / (1 - t)
    return (x + 0.5) * mp.exp(x * x) * mp.erfc(x)


def erf_inv_ratio(w):
    x = mp.sqrt(-mp.expm1(-w))
    return mp.erfinv(x) / x


def stirling_rest(z):
    return mp.loggamma(z) - (z - 0.5) * mp.log(z) + z - mp.log(2 * mp.pi) / 2


def constants():
    """Each name, what it holds, and its value."""
    pi = +mp.pi
    ln2_high = mp.floor(mp.ln2 * 2**40) / 2**40
    root = mp.findroot(mp.digamma, 1.5)
    largest_z = 0.1716  # (sqrt 2 - 1) / (sqrt 2 + 1), rounded up
    yield "LN2", "log 2 in two parts", (float(ln2_high), float(mp.ln2 - ln2_high))
    yield "PI_LOW", "what pi loses to rounding", float(pi - float(pi))
    with mp.workprec(1300):
        digits = [mp.floor(2 / mp.pi * 2 ** (52 * (i + 1))) % 2**52 / 2**52 for i in range(23)]
    yield "TWO_OVER_PI", "2 / pi is the sum of these times 2^(-52 i)", tuple(map(float, digits))
    yield "STIRLING", "log(2 pi) / 2 - 1 / 2", float(mp.log(2 * pi) / 2 - 0.5)
    yield "DIGAMMA_ROOT", "in two parts", (float(root), float(root - float(root)))
    yield (
        "EXP",
        "(exp r - 1 - r) / r^2, for |r| <= log(2) / 2",
        fitted(lambda r: (mp.expm1(r) - r) / r**2, -0.3466, 0.3466),
    )
    yield (
        "LOG",
        "(2 atanh z - 2 z) / z^3, in z^2, for |z| <= 0.1716",
        of_square(lambda z: 2 * (mp.atanh(z) - z) / z**3, largest_z, 51),
    )
    yield (
        "LONG_LOG",
        "(2 atanh z - 2 z - 2 z^3 / 3) / z^5, likewise",
        of_square(lambda z: 2 * (mp.atanh(z) - z - z**3 / 3) / z**5, largest_z),
    )
    yield (
        "SIN",
        "(sin r - r) / r^3, in r^2, for |r| <= pi / 4",
        of_square(lambda r: (mp.sin(r) - r) / r**3, 0.7854, 55),
    )
    yield "COS", "(cos r - 1) / r^2, likewise", of_square(lambda r: (mp.cos(r) - 1) / r**2, 0.7854)
    yield (
        "SIN_PI",
        "(sin(pi x) / pi - x) / x^3, in x^2, for |x| <= 1 / 2",
        of_square(lambda x: (mp.sinpi(x) / pi - x) / x**3, 0.5, 54),
    )
    yield (
        "ATAN",
        "(atan t - t) / t^3, in t^2, for |t| <= tan(pi / 8)",
        of_square(lambda t: (mp.atan(t) - t) / t**3, 0.4143, 54),
    )
    yield "ERF", "erf(x) / x - 1, in x^2, for |x| <= 1", of_square(lambda x: mp.erf(x) / x - 1, 1)
    yield (
        "ERFC",
        "(x + 1 / 2) exp(x^2) erfc x, in (x - 3) / (x + 3), for x from 1 / 2 to 27",
        fitted(scaled_erfc, -5 / 7, 0.8),
    )
    yield (
        "ERF_INV",
        "erf_inv(x) / x, in w - 3, for w = -log(1 - x^2) up to 6",
        fitted(lambda v: erf_inv_ratio(v + 3), -3, 3, 55),
    )
    yield (
        "ERF_INV_TAIL",
        "the same in sqrt(w) - 4.25, for w from 6 to its largest",
        fitted(lambda v: erf_inv_ratio((v + 4.25) ** 2), -1.801, 1.76, 53),
    )
    yield (
        "LGAMMA",
        "lgamma(z) / (z - 1) / (z - 2), in log z - 0.6875, for z from 1 / 2 to 8",
        of_log(lambda z: mp.loggamma(z) / (z - 1) / (z - 2)),
    )
    yield (
        "DIGAMMA",
        "z digamma(z) / (z - root), likewise",
        of_log(lambda z: z * mp.digamma(z) / (z - root)),
    )
    yield "TRIGAMMA", "z^2 trigamma(z) - z, likewise", of_log(lambda z: z * z * mp.psi(1, z) - z)
    yield (
        "LGAMMA_FAR",
        "z times the error of Stirling's formula, in 1 / z^2, for z from 8 on",
        of_inverse_square(lambda z: z * stirling_rest(z), 50),
    )
    yield (
        "DIGAMMA_FAR",
        "z^2 (digamma z - log z) + z / 2, likewise",
        of_inverse_square(lambda z: z * z * (mp.digamma(z) - mp.log(z)) + z / 2, 49),
    )
    yield (
        "TRIGAMMA_FAR",
        "z^3 trigamma(z) - z^2 - z / 2, likewise",
        of_inverse_square(lambda z: z**3 * mp.psi(1, z) - z * z - z / 2, 50),
    )


def source():
    lines = [HEAD]
    with mp.workdps(80):
        for name, meaning, value in constants():
            lines.append(f"# {meaning}")
            if isinstance(value, tuple) and len(value) > 2:
                rows = textwrap.wrap(", ".join(map(repr, value)) + ",", 96, break_on_hyphens=False)
                lines += [f"{name} = (", *(f"    {row}" for row in rows), ")"]
            else:
                lines.append(f"{name} = {value!r}")
    return "\n".join([*lines, "# fmt: on", ""])


if __name__ == "__main__":
    print(source(), end="")
