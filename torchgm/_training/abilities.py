"""A name in the pickles of a release."""

from torchgm._fitting.abilities import Wrapped as Wrapped
