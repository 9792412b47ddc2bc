"""The regularised functional map layer (paper, section 3.4)."""

import torch
from torch import Tensor

SOLVE_OPERATOR = "dpfm::Solve"  # a placeholder that the exporter expands; ONNX has no solve
_RIDGE = 1e-7  # of the largest diagonal entry; keeps rank-deficient features solvable in float32


def solve_fmap(source: Tensor, target: Tensor, penalty: Tensor) -> Tensor:
    """argmin over C of |C target - source|^2 + sum(penalty * C^2).

    `source` and `target` are spectral coefficients (k, c); `penalty` is (k, k). Each row of C
    has its own symmetric positive definite system.
    """
    gram = target @ target.T
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    ridge = _RIDGE * (gram * identity).amax(dim=(0, 1)).detach() + 1e-20
    systems = gram + (penalty + ridge)[:, None, :] * identity  # (k, k, k)
    right = source @ target.T
    if torch.onnx.is_in_onnx_export():
        return torch.onnx.ops.symbolic(
            SOLVE_OPERATOR,
            (systems, right, ridge),
            {"size": len(gram)},
            dtype=right.dtype,
            shape=right.shape,
            version=1,
        )
    return torch.linalg.solve_ex(systems, right[..., None])[0][..., 0]
