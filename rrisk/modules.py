"""The learned problems as ordinary LightningModules, with their DataModule and callbacks.

```python
module = DualTransport(problem)
Trainer(max_steps=600).fit(module, datamodule=module.datamodule())
result = module.certify()
```
"""

from rrisk.problems.aggregation.module import DualTransport
from rrisk.problems.aggregation.penalised import GammaSchedule, LambdaUpdate, TauUpdate
from rrisk.problems.cva.module import StreamedDual
from rrisk.problems.martingale.module import MartingaleKernel
from rrisk.problems.sharing.module import RiskAllocator
from rrisk.problems.shift.module import MongeShift
from rrisk.training.module import RiskModule
from rrisk.training.networks import Network
from rrisk.training.placement import SlurmTasks
from rrisk.training.sampler import Sampler
from rrisk.training.settings import Settings

__all__ = [
    "DualTransport",
    "GammaSchedule",
    "LambdaUpdate",
    "MartingaleKernel",
    "MongeShift",
    "Network",
    "RiskAllocator",
    "RiskModule",
    "Sampler",
    "Settings",
    "SlurmTasks",
    "StreamedDual",
    "TauUpdate",
]
