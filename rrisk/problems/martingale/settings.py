"""How martingale kernels are trained."""

from rrisk.wasserstein.settings import PAPER, WassersteinSettings

PRESETS = {"neural": WassersteinSettings(), "paper": PAPER}
