"""The cruise control's step as others would compute it."""

import os
import re

import cvxpy as cp
import gpytorch
import numpy as np
import torch

from cbfgen.learning.gp.training import BatchGP


def at_qocogens_defaults(files, name):
    """A cvxpygen bundle that solves once, with QOCOGEN's own settings. It keeps our scaling, which only helps it."""
    edits = [
        ("solver_conic.c", r"work->settings\.(?!step_fraction)\w+ = \w+;", ""),
        ("solver.c", r"#define MOST_FRAMES \d+", "#define MOST_FRAMES 1"),
        ("solver.c", r"status = recover\(.*\);", ""),
    ]
    files = dict(files)
    for ending, pattern, replacement in edits:
        text, count = re.subn(pattern, replacement, files[f"{name}_{ending}"].decode())
        assert count, f"{ending} no longer has {pattern}"
        files[f"{name}_{ending}"] = text.encode()
    return files


def gpytorch_with_cvxpy(model):
    """The paper's way: GPyTorch predicts both GPs as a batch, from its caches, and CVXPY solves a DPP problem."""
    problem, gps = model.problem, []
    width = max(len(process.posterior.features) for region in model.regions for process in region.processes)

    def rows_of(posterior, points, y):
        """The kernel's coordinates, y, and the explicit features."""
        features = np.einsum("nij,ni->nj", posterior.feature_rows(points), y)
        return np.hstack([points[:, :2], y, np.pad(features, [(0, 0), (0, width - features.shape[1])])])

    for region in model.regions:
        posteriors = [process.posterior for process in region.processes]
        inputs = torch.tensor(np.array([rows_of(p, p.points, p.y) for p in posteriors]))
        gp = BatchGP(inputs, torch.tensor(np.array([p.labels for p in posteriors])), coordinates=2, terms=2)
        lengths, variances, noise = gp.logarithms()
        lengths.data = torch.tensor(
            np.stack([p.kernel.lengths for p in posteriors], axis=1)[:, :, None]
        ).log()
        variances.data = torch.tensor(np.stack([p.kernel.variances for p in posteriors], axis=1)).log()
        noise.data = torch.tensor([[p.kernel.noise] for p in posteriors], dtype=torch.float64).log()
        gps.append(gp.eval())
    points = [
        problem.evaluator([*(value for value, _ in channel.coordinates), *channel.regressors])
        for channel in problem.channels
    ]
    nominal = problem.evaluator(
        [term for certificate in problem.certificates for term in certificate.nominal]
    )
    unit = np.array([1, problem.cost[0] ** -0.5])
    u, slack, rows = cp.Variable(1), cp.Variable(), [cp.Parameter((3, 2)) for _ in range(2)]
    goal, barrier = (block @ cp.hstack([np.ones(1), u]) for block in rows)
    program = cp.Problem(
        cp.Minimize(cp.sum_squares(u) + cp.square(slack)),
        [cp.SOC(goal[0] + slack, goal[1:]), cp.SOC(barrier[0], barrier[1:])],
    )

    def step(x):
        region = problem.regions.holding(x[None])[0].argmax()
        own = [
            (p.posterior, point(x)) for p, point in zip(model.regions[region].processes, points, strict=True)
        ]
        asked = [rows_of(posterior, np.tile(point, (2, 1)), np.diag(unit)) for posterior, point in own]
        doubts = np.vstack([posterior.doubt_at(point[None]) for posterior, point in own]) * np.outer(
            unit, unit
        )
        with torch.no_grad(), gpytorch.settings.fast_pred_var():
            found = gps[region](torch.tensor(np.array(asked)))
            means, covariances = (
                found.mean.numpy() + nominal(x).reshape(2, 2) * unit,
                found.covariance_matrix.numpy() + doubts,
            )
        for block, mean, covariance in zip(rows, means, covariances, strict=True):
            values, vectors = np.linalg.eigh(covariance)
            block.value = np.vstack(
                [mean, problem.learning.beta * np.sqrt(values.clip(0))[:, None] * vectors.T]
            )
        program.solve(solver=cp.CLARABEL)
        return u.value * unit[1]

    return step


def cbfpy_filter(backend):
    """CBFpy's nominal CLF-CBF QP, with the settings that it recommends for a CPU. It learns nothing."""
    os.environ |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from cbfpy import CLFCBF, CLFCBFConfig

    class Cruise(CLFCBFConfig):
        """The input is in units of the mass, which conditions its QP."""

        def f(self, z):
            return jnp.array([z[1], -(0.1 + 15 * z[1] + 2.25 * z[1] ** 2) / 1050, 10 - z[1]])

        def g(self, z):
            return jnp.array([[0.0], [1.0], [0.0]])

        def h_1(self, z):
            return jnp.array([z[2] - 1.6 * z[1]])

        def V_1(self, z, z_des):
            return jnp.array([(z[1] - 20) ** 2])

        def alpha(self, h):
            return 2 * h

        gamma = alpha

    controller = CLFCBF.from_config(
        Cruise(
            n=3,
            m=1,
            clf_relaxation_penalty=1.0,
            backend=backend,
            solver_tol=1e-5 if backend == "elastiqp" else 1e-3,
        )
    ).controller
    wanted = jnp.zeros(3)
    return lambda x: 1050 * np.asarray(controller(x, wanted))
