# FORWARD
from rrisk.problems.martingale.envelopes import kernels_for_pieces
from rrisk.problems.moves import transforms


class Pieces(transforms.Pieces):
    def best(self, effort):
        return kernels_for_pieces(self.task, self, effort)
