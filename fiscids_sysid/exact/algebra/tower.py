"""The differential ring of a system: a tower of generators in which every derivative is a Laurent polynomial.

The generators are the states, the constants, and every function, root and bracketed sum that the outputs and their
derivatives use. D_k = Σ_i F_ik ∂/∂z_i is the derivation along input k, which for a formula is ∂/∂x_k. Only a
*unit* may have a negative exponent: a generator that cannot vanish where the system is regular. So a state built
from generators has no singularity that the system did not have.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import sympy as sp
from flint import fmpq

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.algebra.laurent import MAX_EXPONENT, ONE, ZERO, Laurent, Monomial, exponents, generator
from fiscids_sysid.exact.expressions import bessel, brief
from fiscids_sysid.exact.functions import BESSEL, OF_RECIPROCAL, SUPPORTED
from fiscids_sysid.exact.limits import TooLargeError
from fiscids_sysid.exact.system import System

_MAX_GENERATORS = 600
_MAX_TERMS = 5_000
_QUOTIENTS = {
    sp.sec: lambda u: 1 / sp.cos(u),
    sp.csc: lambda u: 1 / sp.sin(u),
    sp.sech: lambda u: 1 / sp.cosh(u),
    sp.csch: lambda u: 1 / sp.sinh(u),
    sp.erfc: lambda u: 1 - sp.erf(u),
} | {f: (lambda u, g=g: g(1 / u)) for f, g in OF_RECIPROCAL.items()}
_CONICS = {sp.sin: (sp.sin, sp.cos, 1), sp.cos: (sp.sin, sp.cos, 1)}
_CONICS |= {sp.sinh: (sp.sinh, sp.cosh, -1), sp.cosh: (sp.sinh, sp.cosh, -1)}
# C_ν′ = down·C_ν−1 − (ν/u)·C_ν = up·C_ν+1 + (ν/u)·C_ν
_BESSEL_SIGNS = {sp.besselj: (1, -1), sp.bessely: (1, -1), sp.besseli: (1, 1), sp.besselk: (-1, -1)}

Gradient = tuple[Laurent, ...]


@dataclass
class Generator:
    """One generator g. If it has a `relation`, then g**degree equals that polynomial in earlier generators."""

    expression: sp.Expr
    constant: bool
    unit: bool = False
    relation: Laurent | None = None
    degree: int = 1
    # +1 for cos and −1 for cosh, each of which directly follows its sin or sinh.
    conic: int = 0
    exponential: bool = False
    gradient: Gradient = ()


class Tower:
    """The ring of `system` that holds `expressions`, whose images are `elements`.

    With `name_sums`, each expression that is a sum also gets a generator, and `named` holds them as single terms.
    """

    def __init__(self, system: System, expressions: Sequence[sp.Expr], *, name_sums: bool = False) -> None:
        self.system = system
        self.n = len(system.variables)
        self._rows = dict(zip(system.states, system.F.tolist(), strict=True))
        self._moves: dict[sp.Expr, bool] = {}
        # exp(x/2) and exp(x/3) are powers of one generator, exp(x/6), whose grain is 1/6. Likewise for roots.
        self._grains: dict[tuple[sp.Expr, sp.Expr], sp.Rational] = {}
        while True:
            before = dict(self._grains)
            self._build(expressions, name_sums)
            if self._grains == before:
                return

    def _build(self, expressions: Sequence[sp.Expr], name_sums: bool) -> None:
        self.generators: list[Generator] = []
        self._indices: dict[Hashable, int] = {}
        self._rules: list[Callable[[], Gradient]] = []
        self._images: dict[sp.Expr, Laurent] = {}
        self._sums: dict[Laurent, tuple[int, fmpq]] = {}
        self._gradients: dict[Laurent, Gradient] = {}
        self.rays = tuple(self._ray(k) for k in range(self.n))
        self.elements = [self.image(expression) for expression in expressions]
        self.named = [self._name(e, self.image(e)) for e in expressions if name_sums]
        index = 0
        while index < len(self.generators):
            self._gradient_of(index)
            index += 1

    def _ray(self, k: int) -> Laurent:
        """Return τξ_k: a state less its start, if some state has ż = ξ_k, and otherwise a generator of its own."""
        direction = [int(j == k) for j in range(self.n)]
        for state, start in zip(self.system.states, self.system.z0, strict=True):
            if self._rows[state] == direction:
                return self.image(state) - self.image(start)
        gradient = tuple(Laurent.term(0, entry) for entry in direction)
        return self._add(("ray", k), Generator(sp.Dummy(), constant=False), lambda: gradient)

    def _add(self, key: Hashable, new: Generator, rule: Callable[[], Gradient]) -> Laurent:
        if key not in self._indices:
            if len(self.generators) >= _MAX_GENERATORS:
                raise TooLargeError(f"the formula has more than {_MAX_GENERATORS} functions and sums. Simplify it.")
            self._indices[key] = len(self.generators)
            self.generators.append(new)
            self._rules.append(rule)
        return Laurent.term(generator(self._indices[key]))

    def _is_constant(self, expression: sp.Expr) -> bool:
        if expression not in self._moves:
            self._moves[expression] = expression in self._rows or not all(map(self._is_constant, expression.args))
        return not self._moves[expression]

    def image(self, expression: sp.Expr) -> Laurent:
        if expression not in self._images:
            has_root = not expression.is_Rational and (expression, sp.S.One) in self._grains
            self._images[expression] = self._power(expression, sp.S.One) if has_root else self._convert(expression)
        return self._images[expression]

    def _convert(self, expression: sp.Expr) -> Laurent:
        if expression.is_Rational:
            return Laurent.term(0, fmpq(expression.p, expression.q))
        if expression.is_Add:
            return Laurent.sum(map(self.image, expression.args))
        if expression.is_Mul:
            # A sum that multiplies another function stays in its brackets, or nested maps would grow exponentially.
            moving = [factor for factor in expression.args if not self._is_constant(factor)]
            product = ONE
            for factor in expression.args:
                product *= self.image(factor) if moving == [factor] else self._name(factor, self.image(factor))
            return product
        if expression.is_Pow or expression.func is sp.exp or expression is sp.E:
            return self._power(*expression.as_base_exp())
        if expression.func in _QUOTIENTS:
            return self.image(_QUOTIENTS[expression.func](*expression.args))
        if expression.func in _CONICS:
            return self._conic(expression)
        if expression.func in BESSEL:
            return self._bessel(expression)
        constant = self._is_constant(expression)
        if not (constant or expression in self._rows or expression.func in SUPPORTED):
            raise InputError(f"{brief(expression)} has no known construction. Rewrite the formula without it.")
        new = Generator(expression, constant, expression in self.system.nonzero)
        return self._add(expression, new, lambda: self._chain_rule(expression))

    def _name(self, expression: sp.Expr, image: Laurent) -> Laurent:
        """Return the same function as a single term, making a sum into a generator."""
        if len(image) < 2:
            return image
        key, scale = image.monic(), image.terms[max(image.terms)]
        if key not in self._sums:
            constant = all(self.generators[index].constant for index in image.generators())
            self._add(key, Generator(expression, constant, self._has_sign(image), image), lambda: self.gradient(image))
            self._sums[key] = (self._indices[key], scale)
        index, first_scale = self._sums[key]
        return Laurent.term(generator(index), scale / first_scale)

    def _has_sign(self, element: Laurent) -> bool:
        """Whether a sum can never vanish, for it is a number plus squares and exponentials of the same sign."""
        return 0 in element.terms and all(
            coefficient * element.terms[0] > 0
            and all(exponent % 2 == 0 or self.generators[i].exponential for i, exponent in exponents(monomial))
            for monomial, coefficient in element.terms.items()
        )

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Laurent:
        if base.is_Rational and base > 0 and not exponent.is_Integer:
            primes = sp.factorrat(base, limit=1000)
            if primes != {base: 1}:
                product = ONE
                for prime, count in primes.items():
                    product *= self._power(sp.Integer(prime), exponent) ** int(count)
                return product
        product = ONE
        for term in sp.Add.make_args(exponent):
            multiple, rest = term.as_coeff_Mul()
            if base is not sp.E and term.is_Integer and (base.is_Rational or (base, rest) not in self._grains):
                factor = self._name(base, self.image(base))
                if term < 0:
                    self._invert(base, factor)
                product *= factor ** int(term)
                continue
            is_root = base is not sp.E and rest == 1
            old = self._grains.get((base, rest), sp.S.One if is_root else multiple)
            grain = self._grains[base, rest] = sp.Rational(math.gcd(old.p, multiple.p), math.lcm(old.q, multiple.q))
            if abs(multiple / grain) > MAX_EXPONENT:
                raise TooLargeError(f"the powers of {brief(base**rest)} have too many digits. Round them.")
            factor = self._root(base, grain.q) if is_root else self._exponential(base, grain * rest)
            product *= factor ** int(multiple / grain)
        return product

    def _invert(self, base: sp.Expr, factor: Laurent) -> None:
        if not factor:
            raise InputError(f"the formula divides by {brief(base)}, which is zero. Correct that part.")
        for index in factor.generators():
            self.generators[index].unit = True

    def _root(self, base: sp.Expr, degree: int) -> Laurent:
        key = ("root", base, degree)
        if key in self._indices:
            return Laurent.term(generator(self._indices[key]))
        radicand = self._convert(base)
        new = Generator(base ** sp.Rational(1, degree), self._is_constant(base), True, radicand, degree)
        root = self._add(key, new, lambda: self._scaled((root ** (1 - degree)).times(0, fmpq(1, degree)), radicand))
        return root

    def _exponential(self, base: sp.Expr, exponent: sp.Expr) -> Laurent:
        constant = self._is_constant(base) and self._is_constant(exponent)

        def rule() -> Gradient:
            gradient = (ZERO,) * self.n
            if not self._is_constant(exponent):
                gradient = self._scaled(power * self.image(sp.log(base)), self.image(exponent))
            if not self._is_constant(base):
                slope = power * self.image(exponent) * self._power(base, sp.S.NegativeOne)
                gradient = tuple(a + b for a, b in zip(gradient, self._scaled(slope, self.image(base)), strict=True))
            return gradient

        power = self._add(("power", base, exponent), Generator(base**exponent, constant, True, exponential=True), rule)
        return power

    def _conic(self, expression: sp.Expr) -> Laurent:
        odd, even, sign = _CONICS[expression.func]
        (u,) = expression.args
        constant = self._is_constant(u)
        s = self._add((odd, u), Generator(odd(u), constant), lambda: self._scaled(c, self.image(u)))
        new = Generator(even(u), constant, sign < 0, ONE - (s * s).times(0, sign), 2, sign)
        c = self._add((even, u), new, lambda: self._scaled(s.times(0, -sign), self.image(u)))
        return s if expression.func is odd else c

    def _bessel(self, expression: sp.Expr) -> Laurent:
        """Every order leans on its neighbour toward the pair ν0, ν0 + 1, where 0 ≤ ν0 < 1."""
        function, (order, u) = expression.func, expression.args
        if (function, order, u) in self._indices:
            return Laurent.term(generator(self._indices[function, order, u]))
        if self._is_constant(u):
            return self._add((function, order, u), Generator(expression, True), tuple)
        down, up = _BESSEL_SIGNS[function]
        level = sp.floor(order.as_coeff_Add()[0])
        step, near, far = (-1, down, up) if level >= 1 else (1, up, down)

        def neighbour(distance: int) -> Laurent:
            return self._bessel(bessel(function, order + step * distance, u))

        def over_u(factor: sp.Expr) -> Laurent:
            return self.image(factor) * self._power(u, sp.S.NegativeOne)

        relation = None
        if level not in (0, 1):
            relation = (neighbour(2).times(0, near) + over_u(2 * step * (order + step)) * neighbour(1)).times(0, far)
        value = self._add(
            (function, order, u),
            Generator(expression, False, relation=relation),
            lambda: self._scaled(neighbour(1).times(0, near) + over_u(step * order) * value, self.image(u)),
        )
        return value

    def _chain_rule(self, expression: sp.Expr) -> Gradient:
        if expression in self._rows:
            return tuple(map(self.image, self._rows[expression]))
        if expression.func is sp.LambertW:
            # SymPy's form, W/(u(1 + W)), is 0/0 at u = 0.
            slopes = [self._power(sp.E, -expression) * self._power(1 + expression, sp.S.NegativeOne)]
        else:
            slopes = [self.image(expression.fdiff(i + 1)) for i in range(len(expression.args))]
        pieces = [self._scaled(slope, self.image(u)) for slope, u in zip(slopes, expression.args, strict=True)]
        return tuple(Laurent.sum(piece[k] for piece in pieces) for k in range(self.n))

    def _scaled(self, slope: Laurent, inner: Laurent) -> Gradient:
        return tuple(slope * derivative for derivative in self.gradient(inner))

    def _gradient_of(self, index: int) -> Gradient:
        found = self.generators[index]
        if not found.gradient:
            found.gradient = (ZERO,) * self.n if found.constant else self._rules[index]()
            if sum(map(len, found.gradient)) > _MAX_TERMS:
                raise TooLargeError(f"the derivative of {brief(found.expression)} has too many terms. Simplify it.")
        return found.gradient

    def gradient(self, element: Laurent) -> Gradient:
        """Return D_k of the element, for each k."""
        if element not in self._gradients:
            pieces = [
                (self._gradient_of(index), monomial - generator(index), coefficient * exponent)
                for monomial, coefficient in element.terms.items()
                for index, exponent in exponents(monomial)
                if not self.generators[index].constant
            ]
            self._gradients[element] = tuple(
                Laurent.sum(inner[k].times(rest, factor) for inner, rest, factor in pieces) for k in range(self.n)
            )
        return self._gradients[element]

    def rate(self, element: Laurent) -> Laurent:
        """Return τ times the element's rate along the flow, Σ_k τξ_k D_k."""
        return Laurent.sum(ray * derivative for ray, derivative in zip(self.rays, self.gradient(element), strict=True))

    def moving_part(self, monomial: Monomial) -> Monomial:
        return sum(e * generator(i) for i, e in exponents(monomial) if not self.generators[i].constant)

    def collect(self, element: Laurent) -> dict[Monomial, Laurent]:
        """Return the constant that multiplies each monomial in the generators that move."""
        groups: dict[Monomial, dict[Monomial, fmpq]] = {}
        for monomial, coefficient in element.terms.items():
            moving = self.moving_part(monomial)
            groups.setdefault(moving, {})[monomial - moving] = coefficient
        return {moving: Laurent(terms) for moving, terms in groups.items()}

    def expression(self, element: Laurent) -> sp.Expr:
        terms = (
            sp.Mul(sp.Rational(int(c.p), int(c.q)), *(self.generators[i].expression ** e for i, e in exponents(m)))
            for m, c in element.terms.items()
        )
        return sp.Add(*terms)
