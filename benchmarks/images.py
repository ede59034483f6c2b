"""Denoising an image: dual stagewise steps beside NumPy, and an exact fit beside scikit-image."""

import argparse
from functools import partial

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import jaxpath as jp
from benchmarks.timing import measure, print_row

NOISE = 0.1
STEP = 0.0005
LAMBDA = 0.1


def make_image(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """A shaded sky, a disc and a ridge; clean and with noise."""
    down, across = np.meshgrid(np.linspace(0, 1, rows), np.linspace(0, 1, columns), indexing="ij")
    clean = 0.6 - 0.3 * down + 0.35 * ((down - 0.25) ** 2 + (across - 0.75) ** 2 < 0.01)
    clean = np.where(down > 0.45 + 0.8 * abs(across - 0.4), 0.1 + 0.1 * (across > 0.4), clean)
    return clean, clean + NOISE * np.random.default_rng(0).normal(size=clean.shape)


def numpy_steps(y: np.ndarray, count: int) -> np.ndarray:
    fit, down, across = y, np.zeros_like(y[1:]), np.zeros_like(y[:, 1:])
    for _ in range(count):
        down += STEP * np.sign(fit[1:] - fit[:-1])
        across += STEP * np.sign(fit[:, 1:] - fit[:, :-1])
        fit = y.copy()
        fit[1:] -= down
        fit[:-1] += down
        fit[:, 1:] -= across
        fit[:, :-1] += across
    return fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=(480, 640))
    parser.add_argument("--steps", type=int, default=650)
    options = parser.parse_args()
    clean, y = make_image(*options.shape)
    excess = y.var() * y.size / 2

    def report(name: str, timing, fit: np.ndarray, gap: float | str = "none") -> None:
        print_row([name, timing.first, timing.warm, np.sqrt(np.mean((fit - clean) ** 2)), gap])

    print_row(["method", "first call, s", "warm, s", "RMS error", "relative gap"], header=True)
    ours = measure(partial(jp.denoise, y, solver=jp.DualStagewise(STEP, options.steps)))
    plain = measure(partial(numpy_steps, y, options.steps))
    np.testing.assert_allclose(ours.result.coef[-1], plain.result, atol=1e-9)
    steps = ours.result
    report(f"{options.steps} dual steps", ours, steps.coef[-1], steps.gap[-1] / excess)
    report("the same in NumPy", plain, plain.result)
    for tol in (1e-4, 1e-7):
        exact = measure(partial(jp.denoise, y, lambdas=LAMBDA, tol=tol))
        assert exact.result.converged.all()
        report(f"exact, tol={tol:g}", exact, exact.result.coef[0], exact.result.gap[0] / excess)
    for eps in (2e-4, 1e-6):
        peer = measure(partial(denoise_tv_chambolle, y, weight=LAMBDA, eps=eps, max_num_iter=5000))
        report(f"scikit-image, eps={eps:g}", peer, peer.result)
    print(f"\nThe dual steps run {plain.warm / ours.warm:.1f} times as fast as the NumPy loop.")
    print("scikit-image penalises the isotropic total variation, so its problem is a little")
    print("different, and it stops on a small change (by default eps=0.0002), not on a gap.")


if __name__ == "__main__":
    main()
