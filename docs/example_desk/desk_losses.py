import torch


def net_of_cover(risks: torch.Tensor) -> torch.Tensor:
    """The sum, after a cover that pays half of the first risk's excess over 3."""
    return risks.sum(-1) - 0.5 * (risks[:, 0] - 3).relu()
