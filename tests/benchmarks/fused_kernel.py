"""Would a numba kernel, generated from the sympy expression, halve a bootstrap's time?

Run ``python tests/benchmarks/fused_kernel.py`` with numba installed. The kernel covers only the
easiest case, which flatters it: one covariate, equal clusters and no covariates in F or G.
"""

import time
import warnings

import numba
import numpy as np
import sympy

import nlqmm
from nlqmm._estimation.integrand import Integrand
from nlqmm.simulation import generate, specification

TEMPLATE = """
def kernel(ys, xs, phi, tau, scale, width):
    out = np.zeros((ys.shape[0], 2 + phi.shape[0], phi.shape[2]))
    tilt, inverse = tau - 0.5, 1 / (scale * width)
    for c in range(ys.shape[0]):
        for j in range(ys.shape[1]):
            y, x = ys[c, j, 0], xs[c, j, 0]
            for k in range(phi.shape[2]):
                {curve}
                t = (y - f0) * inverse + tilt
                psi = min(max(t, tau - 1), tau)
                out[c, 0, k] += width * psi * (t - 0.5 * psi)
                out[c, 1, k] += width * psi * (t - tilt)
                {slopes}
    return out
"""


def fuse(curve):
    names = {name: f"p{s}" for s, name in enumerate(curve.parameters)} | {curve.covariates[0]: "x"}
    plain = {s: sympy.Symbol(names[s.name]) for s in curve.expression.free_symbols}
    shared, outputs = sympy.cse(
        [e.xreplace(plain) for e in (curve.expression, *curve.derivatives.values())],
        sympy.numbered_symbols("s"),
    )
    lines = [f"p{s} = phi[{s}, c, k]" for s in range(len(curve.parameters))]
    lines += [f"{name} = {value}" for name, value in shared]
    lines += [f"f{s} = {value}" for s, value in enumerate(outputs)]
    slopes = [f"out[c, {1 + s}, k] += psi * f{s}" for s in range(1, len(outputs))]
    scope = {"np": np, "exp": np.exp}
    exec(TEMPLATE.format(curve="; ".join(lines), slopes="; ".join(slopes)), scope)
    kernel = numba.njit(fastmath=True, error_model="numpy")(scope["kernel"])

    def smooth_terms(self, piece, phi, tau, scale, width, repair):
        phi = np.array(np.broadcast_arrays(*phi))[:, :, 0]
        return kernel(piece.y, piece.x[0], phi, tau, scale, width)

    return smooth_terms


def main():
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    usual = Integrand._smooth_terms
    for scenario in (1, 4):
        model = {**specification(scenario), "data": generate(scenario)}
        plain, fused = nlqmm.fit(**model), nlqmm.fit(**model)
        began = time.process_time()
        plain.bootstrap(200, n_jobs=1)
        middle = time.process_time()
        Integrand._smooth_terms = fuse(fused.model.curve)
        fused.bootstrap(200, n_jobs=1)
        Integrand._smooth_terms = usual
        print(
            f"Scenario {scenario}: numpy {middle - began:.1f} s, numba with compilation "
            f"{time.process_time() - middle:.1f} s; standard errors differ by "
            f"{(fused.bse / plain.bse - 1).abs().max():.0e}"
        )


if __name__ == "__main__":
    main()
