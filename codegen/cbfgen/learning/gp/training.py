"""Hyperparameters by marginal likelihood, with GPyTorch. Torch stops here: what leaves is plain arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky

from cbfgen.arrays import Array
from cbfgen.learning.gp.posterior import Kernel
from cbfgen.learning.gp.priors import Task
from cbfgen.progress import progress

STEPS = 60
_BATCH_ENTRIES = 1_500_000
# Widths of the log-normal hyperpriors. They decide only what the labels leave open.
_WIDTHS = (1.5, 3.0, 10.0)


def _in_logs() -> gpytorch.constraints.Positive:
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


class ControlAffineKernel(gpytorch.kernels.Kernel):
    """sum_i y_i y'_i k_i(x, x') + f . f' on rows [x, y, f], for a batch of independent GPs.

    f holds the explicit features, each times its weight's prior deviation.
    """

    def __init__(self, batch: int, coordinates: int, terms: int) -> None:
        super().__init__()
        shape = torch.Size([terms, batch])
        self.coordinates, self.terms = coordinates, terms
        self.bases = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(
                ard_num_dims=coordinates, batch_shape=shape, lengthscale_constraint=_in_logs()
            ),
            batch_shape=shape,
            outputscale_constraint=_in_logs(),
        )

    @property
    def batch_shape(self) -> torch.Size:
        return self.bases.batch_shape[1:]

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool = False, **_: Any) -> torch.Tensor:
        split, features = self.coordinates, self.coordinates + self.terms
        left, right = (x[..., split:features].movedim(-1, 0) for x in (x1, x2))
        bases = self.bases.forward(x1[..., :split], x2[..., :split])
        total = (bases * (left.unsqueeze(-1) * right.unsqueeze(-2))).sum(dim=0)
        total = total + x1[..., features:] @ x2[..., features:].mT
        return total.diagonal(dim1=-2, dim2=-1) if diag else total


class BatchGP(gpytorch.models.ExactGP):
    """A GP for each region and channel, with zero prior mean."""

    def __init__(self, inputs: torch.Tensor, labels: torch.Tensor, coordinates: int, terms: int) -> None:
        batch = torch.Size([len(inputs)])
        super().__init__(
            inputs,
            labels,
            gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch, noise_constraint=_in_logs()),
        )
        self.kernel = ControlAffineKernel(len(inputs), coordinates, terms)
        self.double()

    def forward(self, inputs: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(
            inputs.new_zeros(inputs.shape[:-1]), self.kernel(inputs)
        )

    def logarithms(self) -> list[torch.Tensor]:
        """Of the lengths (terms, batch, 1, coordinates), variances (terms, batch) and noise (batch, 1)."""
        bases = self.kernel.bases
        return [
            bases.base_kernel.raw_lengthscale,
            bases.raw_outputscale,
            self.likelihood.noise_covar.raw_noise,
        ]


def train(tasks: Sequence[Task]) -> list[Kernel]:
    """The most likely kernel for each task. Deterministic, and independent of how tasks are batched."""
    size = max(1, _BATCH_ENTRIES // max(task.sample.y.size * len(task.sample.y) for task in tasks))
    kernels: list[Kernel] = []
    with _exact_and_serial():
        for first in range(0, len(tasks), size):
            progress(f"training GPs {first + 1} to {min(first + size, len(tasks))} of {len(tasks)}")
            kernels += _train_batch(tasks[first : first + size])
    return kernels


@contextmanager
def _exact_and_serial() -> Iterator[None]:
    """Past 800 rows GPyTorch defaults to randomised approximations; and sums depend on the thread count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with gpytorch.settings.fast_computations(False, False, False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)


def _train_batch(tasks: Sequence[Task]) -> list[Kernel]:
    """Training happens in units of each task's expected kernel, where all expected logarithms are zero."""
    rows = max(len(task.sample.labels) for task in tasks)
    width = max(task.expected.lengths.shape[1] for task in tasks)
    terms, features = len(tasks[0].expected.variances), max(len(task.sample.features) for task in tasks)
    inputs, labels = np.zeros((len(tasks), rows, width + terms + features)), np.zeros((len(tasks), rows))
    for slot, task in enumerate(tasks):
        sample, unit = task.sample, task.expected
        own, points = inputs[slot, : len(sample.labels)], sample.points[:, : unit.lengths.shape[1]]
        own[:, : points.shape[1]] = (points - points.mean(axis=0)) / unit.lengths[0]
        own[:, width : width + terms] = sample.y * np.sqrt(unit.variances / unit.noise)
        own[:, width + terms :][:, : len(sample.features)] = sample.design / np.sqrt(unit.noise)
        labels[slot, : len(own)] = sample.labels / np.sqrt(unit.noise)
    model = BatchGP(torch.from_numpy(inputs), torch.from_numpy(labels), width, terms)
    logs = model.logarithms()
    start, low, high = (_logarithms(tasks, which, width) for which in ("start", "low", "high"))
    padding = torch.tensor([rows - len(task.sample.labels) for task in tasks])
    # Rprop steps by the gradient's sign alone, so that tasks do not disturb each other and rounding does not steer.
    optimiser = torch.optim.Rprop(logs, lr=0.2, step_sizes=(1e-6, 1.0))
    for log, value, least, most in zip(logs, start, low, high, strict=True):
        log.data = value.clamp(least, most)
    for _ in range(STEPS):
        optimiser.zero_grad()
        # A padded row has y = 0 and a zero label: it adds -log(noise)/2, which is taken back here.
        evidence = _evidence_to_first_order(model) + padding * logs[2][:, 0] / 2
        penalty = sum((log / spread).square().sum() / 2 for log, spread in zip(logs, _WIDTHS, strict=True))
        (penalty - evidence.sum()).backward()
        optimiser.step()
        for log, least, most in zip(logs, low, high, strict=True):
            log.data.clamp_(least, most)
    lengths, variances, noise = (log.detach().exp().numpy() for log in logs)
    return [
        Kernel(
            task.expected.lengths * lengths[:, slot, 0, : task.expected.lengths.shape[1]],
            task.expected.variances * variances[:, slot],
            task.expected.noise * float(noise[slot, 0]),
        )
        for slot, task in enumerate(tasks)
    ]


def _evidence_to_first_order(model: BatchGP) -> torch.Tensor:
    """For each GP, a value with the gradient of its log marginal likelihood.

    That gradient by the covariance K is (a a' - inverse(K)) / 2, where K a is the labels: (5.9) in Rasmussen and
    Williams. It takes a fraction of the time that differentiating the factorisation does.
    """
    (inputs,), noise = model.train_inputs, model.likelihood.noise
    covariance = model.kernel.forward(inputs, inputs)
    with torch.no_grad():
        factor = psd_safe_cholesky(covariance + torch.diag_embed(noise.expand_as(model.train_targets)))
        weights = torch.cholesky_solve(model.train_targets.unsqueeze(-1), factor)
        slope = (weights * weights.mT - torch.cholesky_inverse(factor)) / 2
    return (slope * covariance).sum(dim=(1, 2)) + slope.diagonal(dim1=1, dim2=2).sum(dim=1) * noise[:, 0]


def _logarithms(tasks: Sequence[Task], which: str, width: int) -> list[torch.Tensor]:
    """One of each task's kernels, relative to its expected one, shaped as BatchGP.logarithms."""

    def ratios(name: str) -> list[Array]:
        return [np.log(getattr(getattr(task, which), name) / getattr(task.expected, name)) for task in tasks]

    lengths = [np.pad(ratio, ((0, 0), (0, width - ratio.shape[1]))) for ratio in ratios("lengths")]
    arrays = (
        np.stack(lengths, axis=1)[:, :, None],
        np.stack(ratios("variances"), axis=1),
        np.array(ratios("noise"))[:, None],
    )
    return [torch.from_numpy(array) for array in arrays]
