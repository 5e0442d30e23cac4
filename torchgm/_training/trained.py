"""Names in the pickles of a release."""

from torchgm._fitting.result import Fit
from torchgm._forecasting.result import AutoFit

RunFit = InexactFit = Fit
AutoRunFit = AutoFit
