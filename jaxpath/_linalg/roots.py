"""Many one-dimensional equations at once, on the host or traced."""

from collections.abc import Callable

from jaxpath._runtime.backend import Array, epsilon, namespace, while_loop

_MAX_STEPS = 100


def rise(update: Callable[[Array], Array], start: Array, scale: float = 0) -> Array:
    """Iterate an update that rises to its fixed point, as Newton's method does from one side."""
    xp = namespace(start)

    def step(state: tuple) -> tuple:
        value = xp.fmax(update(state[0]), state[0])
        return (
            value,
            (value - state[0] > 4 * epsilon(value) * (abs(value) + scale)).any(),
            state[2] + 1,
        )

    state = start, xp.asarray(True), xp.asarray(0)
    return while_loop(lambda state: state[1] & (state[2] < _MAX_STEPS), step, state)[0]


def power_root(linear: Array, factor: Array, power: Array, total: Array) -> Array:
    """The w >= 0 with linear w + factor w^power = total. In log w, the equation is convex."""
    xp = namespace(linear, factor, total)
    given = xp.log(xp.where(total > 0, total, 1))
    first, second = xp.log(linear) - given, xp.log(factor) - given

    def update(depth: Array) -> Array:  # minus log w
        a, b = xp.exp(first - depth), xp.exp(second - power * depth)
        return depth + xp.log(a + b) * (a + b) / (a + power * b)

    return xp.where(total > 0, xp.exp(-rise(update, xp.maximum(first, second / power), 1)), 0)
