"""The figures of a fit, and its summary. They claim no more than is known of the model."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchgm._algebra.errors import NumericalError
from torchgm._data import Panel
from torchgm._data.errors import count
from torchgm._data.sample import Sample
from torchgm._data.splits import usual_horizon
from torchgm._engines.diagnosis import undetermined_allowed, warn
from torchgm._fitting import screening
from torchgm._fitting.abilities import (
    NO_LIKELIHOOD,
    Abilities,
    _is_of_distribution,
    name_of,
    probe,
    unwrapped,
)
from torchgm._fitting.stopping import Ending, Stop
from torchgm._fitting.uncertainty import NOTES, Uncertainty, uncertainty
from torchgm._reports import approximation, exclusions, summary, tables
from torchgm._reports.diagnostics import lag_terms, residual_checks
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._checks import as_list
from torchgm.nn._traits import as_declared, is_random, traits_of

# A summary shows standard errors for so many free parameters a set, at two passes each: for a few
# on any data, and for many while their number times that of the values is small enough.
_FEW, _MANY, _QUICK_WORK = 50, 500, 10**7
_FIGURES = (
    "log_likelihood",
    "aic",
    "bic",
    "parameters",
    "standard_errors",
    "series",
    "residual_checks",
)

_RANDOM = (
    "Not converged (line_search_failed): forward is random even in eval mode, so L-BFGS cannot "
    "compare its values. Fix the draws, or train with Adam."
)


class Report:
    """A copy of a model, its data, and how its training ended. Figures are computed on first use.

    Args:
        abilities: What `probe` found, if it has been asked already.
    """

    advice = "For a forecast that is usually better, try model=auto: it combines several models."

    @torch.inference_mode(False)  # the standard errors differentiate this copy
    def __init__(
        self,
        model: StateSpaceModel,
        panel: Panel,
        ending: Ending | None = None,
        abilities: Abilities | None = None,
    ) -> None:
        self.model, self.panel = copy.deepcopy(model).eval(), panel
        self.sample = Sample(self.model, *tables.arguments(model, panel))
        self.sets, self.trained = model.num_series or 1, ending or Ending()
        self.season: float | None = min(as_list(panel.season))
        if abilities is not None:
            self.abilities = abilities

    def __repr__(self) -> str:
        figure = (
            ""
            if self.abilities.is_bound
            else f", log_likelihood={self.total('log_likelihood'):.4f}"
        )
        return f"Fit({name_of(self.model)}, {self.ending.reason}{figure})"

    def on(self, model: StateSpaceModel, panel: Panel) -> Self:
        """The like of this, for the same model or some of its series on other data."""
        return type(self)(model, panel, None, self.abilities)

    def warn_of_unseen(self) -> None:
        if self.trained.fitted and (warning := exclusions.never_seen(self.sample, self.panel)):
            warn(warning, UserWarning)

    @torch.no_grad()
    @undetermined_allowed()
    def follows_its_law(self, method: str, question: str) -> bool:
        """Whether `distribution` can be trusted with a question, to judge by this method."""
        if as_declared(self.model):
            return True
        _, y, inputs, dt = part = self.sample.select(self.panel.lengths.argmax()[None])
        given, plain = {"inputs": inputs, "dt": dt}, unwrapped(self.model) is not self.model
        if plain or self.abilities.lacking.keys() & {"smoothed", "residuals"}:
            return False
        own = question == "impute" and not _is_of_distribution(part.model, question, y, given)
        return own or _is_of_distribution(part.model, method, y, given)

    @cached_property
    def abilities(self) -> Abilities:
        return probe(self.model, self.panel)

    @cached_property
    def horizon(self) -> int:
        return usual_horizon(self.panel) or 1

    @cached_property
    def ending(self) -> Ending:
        """The optimiser's for each set, but for fits that are void whatever it made of them."""
        found = self.trained
        reasons = [*map(str, found.reasons)] * (self.sets // len(found.reasons))
        if found.fitted and self.abilities.has_likelihood and self.model.num_free_parameters:
            void = [screening.too_short(self.sample).cpu(), self._collapsed.cpu()]
            reasons = np.select(void, np.array([Stop.TOO_SHORT, Stop.COLLAPSED]), reasons).tolist()
        return found._replace(
            reasons=reasons, steps=[*found.steps] * (self.sets // len(found.steps))
        )

    @property
    def message(self) -> str:
        text, names = self.ending.message(self.panel.names), self.panel.names
        if self.ending.reason == Stop.LINE_SEARCH_FAILED and self.abilities.is_bound:
            model, y, inputs, dt = self.sample
            text = _RANDOM if is_random(model, y, inputs=inputs, dt=dt) else text
        parts = enumerate(self.model.collapsed_parts() if self.trained.fitted else ())
        named = [f"Series {names[i]}: " * (self.sets > 1) + x for i, x in parts if x]
        return "\n".join([text, *named[:3]])

    @cached_property
    def counts(self) -> np.ndarray:
        """`[B]`: the values that were observed, less any that the likelihood takes as given."""
        return screening.counted(self.model, self.sample.y).cpu().numpy()

    @cached_property
    def log_likelihoods(self) -> np.ndarray:
        """NaN where there is none, and for void fits beside sound ones, which they would swamp."""
        if not self.abilities.has_likelihood:
            return np.full(len(self.panel), np.nan)
        try:
            values = self.sample.log_likelihoods().double().cpu().numpy()
        except NumericalError:
            if self.ending.reason != Stop.TOO_SHORT:
                raise
            return np.full(len(self.panel), np.nan)
        if self.sets > 1 and self.model.num_free_parameters:
            void = self._collapsed.cpu().numpy() | np.equal(self.ending.reasons, Stop.TOO_SHORT)
            values = values if void.all() else np.where(void, np.nan, values)
        return values

    def total(self, name: str) -> float:
        """The "log_likelihood", "aic" or "bic" of all series that have one."""
        return _total(self.log_likelihoods if name == "log_likelihood" else self._criteria[name])

    def log_likelihood_after(self, past: Panel) -> float:
        """That of the values that follow `past`, without the series that had no maximum there."""
        before = self.on(self.model, past)
        each = self.log_likelihoods - before.log_likelihoods
        short = screening.too_short(before.sample).numpy(force=True)
        return _total(each if short.all() else each[~short.repeat(len(each) // len(short))])

    @cached_property
    def series(self) -> pd.DataFrame:
        columns: dict[str, Any] = {
            "num_observations": self.counts,
            "log_likelihood": self.log_likelihoods,
        }
        if self.model.num_series is not None:
            columns |= self._criteria | {
                "stop_reason": self.ending.reasons,
                "steps": self.ending.steps,
            }
        return pd.DataFrame(columns, pd.Index(self.panel.names, name="series"))

    @property
    def candidates(self) -> pd.DataFrame:
        raise AttributeError(f"a {name_of(self.model)} has no candidates: gm.fit_auto weighs some")

    @property
    def why_no_errors(self) -> str | None:
        """Why there are no standard errors, if so."""
        if not self.abilities.has_likelihood:
            return NO_LIKELIHOOD
        if self.trained.per_value:
            return "with validation or windows, the model is not at the maximum for all the data"
        return None

    @property
    def errors_are_quick(self) -> bool:
        size = self.model.num_free_parameters / self.sets
        return not self.why_no_errors and size <= max(
            _FEW, min(_MANY, _QUICK_WORK / self.sample.y.numel())
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.why_no_errors:
            errors = {name: x.detach() * torch.nan for name, x in self.model.estimates().items()}
            note = NOTES.index("no likelihood")
            return Uncertainty(
                errors,
                {name: torch.full(x.shape, note, device="cpu") for name, x in errors.items()},
            )
        masks = np.equal(self.ending.reasons, Stop.CONVERGED), np.isfinite(self.log_likelihoods)
        converged, usable = (torch.tensor(x, device=self.sample.y.device) for x in masks)
        return uncertainty(self.sample, converged, usable, self.abilities.objective != "exact")

    def parameter_table(self, errors: bool) -> pd.DataFrame:
        names, columns = self._entries(errors)
        index = pd.Index(names, name="parameter")
        if self.model.num_series is not None:
            index = pd.MultiIndex.from_product([pd.Index(self.panel.names, name="series"), index])
        return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index)

    @cached_property
    def residuals(self) -> Tensor:
        return self.sample.residuals().cpu()

    @cached_property
    def residual_checks(self) -> pd.DataFrame:
        residuals = (
            self.panel.values * torch.nan
            if "residuals" in self.abilities.lacking
            else self.residuals
        )
        void = torch.from_numpy(np.isnan(self.log_likelihoods) & self.abilities.has_likelihood)
        residuals = residuals.masked_fill(void[:, None, None], torch.nan).mT.flatten(0, 1)
        terms = self._lag_terms().repeat_interleave(len(residuals) // self.sets)
        checks = residual_checks(residuals, self.season, terms)
        index = pd.MultiIndex.from_tuples(tables.labels(self.panel), names=["series", "column"])
        return pd.DataFrame({name: value.numpy() for name, value in checks.items()}, index)

    @cached_property
    def undetermined(self) -> Tensor:
        """`[B]`: where smoothed results rest on an initial state that the data leave free."""
        return screening.undetermined(self.sample).cpu()

    def as_text(self, errors: bool) -> str:
        how = ", separately" if self.model.num_series else ", together"
        title = traits_of(unwrapped(self.model)).title or name_of(self.model)
        head = [
            f"{title} on {len(self.panel)} series{how * (len(self.panel) > 1)}: "
            f"{self.counts.sum():,} values, {self.model.num_free_parameters:,} free parameters",
            self.message,
        ]
        inputs = tables.regressors(self.model, self.panel)[getattr(self.model, "num_holidays", 0) :]
        columns_named = self.panel.columns if self.model.obs_dim > 1 else ()
        names, columns = self._entries(errors, c=columns_named, i=inputs)
        if self.abilities.has_likelihood:
            figures = map(self.total, _FIGURES[:3])
            head.append("log-likelihood {:.4f}   AIC {:.2f}   BIC {:.2f}".format(*figures))
            head += approximation.in_words(self._approximation)
            head += exclusions.in_words(self.sample, self.panel, self.log_likelihoods)
        elif not self.model.quantities():
            names = []  # a network's weights tell the reader nothing
        if self.sets > 1 and (sound := np.isfinite(self.log_likelihoods)).any():
            columns = {name: x[sound] for name, x in columns.items()}
        checks = None if "residuals" in self.abilities.lacking else self.residual_checks
        return summary.as_text(head, names, columns, checks, self.sets)

    def as_dict(self, errors: bool) -> dict[str, Any]:
        record = brief_dict(self.model, self.ending) | {
            name: self.total(name) for name in _FIGURES[:3]
        }
        record |= {
            "message": self.message,
            "num_observations": self.counts.sum(),
            "parameters": self.model.estimates(),
            "standard_errors": self.uncertainty.standard_errors if errors else None,
            "series": self.series.reset_index().to_dict("records"),
            "residual_checks": self.residual_checks.reset_index().to_dict("records"),
        }
        if self._approximation is not None:
            record["approximation"] = self._approximation
        return summary.plain(record)

    def _entries(
        self, errors: bool, **axes: Sequence[str]
    ) -> tuple[list[str], dict[str, np.ndarray]]:
        """The parameter table's names, and its columns as `[sets, names]`."""
        estimates = self.model.estimates()
        columns = {"estimate": tables.entries(estimates, self.sets)}
        if errors:
            found, notes = (tables.entries(x, self.sets) for x in self.uncertainty)
            columns |= {"standard_error": found, "note": np.array(NOTES, object)[notes.astype(int)]}
        return tables.entry_names(estimates, self.model.num_series is not None, axes), columns

    def _lag_terms(self) -> Tensor:
        """`[sets]`. Terms that series share are spread over them, and other data fitted none."""
        return lag_terms(self.model) * self.trained.fitted * self.sets // len(self.panel)

    @cached_property
    @undetermined_allowed()
    def _approximation(self) -> dict[str, Any] | None:
        approximate = self.abilities.objective == "approximate"
        return approximation.describe(self.sample) if approximate else None

    @cached_property
    def _collapsed(self) -> Tensor:
        return self.sample.by_set(screening.collapsed(self.sample)).all(1)

    @cached_property
    def _criteria(self) -> dict[str, np.ndarray]:
        """AIC and BIC for each set of parameters."""
        each = self.log_likelihoods
        deviance = -2 * (each if self.sets > 1 else np.array([_total(each)]))
        if not self.abilities.has_likelihood:
            return {"aic": deviance, "bic": deviance}
        size = self.model.num_flat_states * len(self.panel) // self.sets
        for mask in self.model.free_entries().values():
            size += mask.cpu().numpy().reshape(self.sets, -1).sum(1)
        values = self.counts.reshape(self.sets, -1).sum(1).clip(min=1)
        return {"aic": deviance + 2 * size, "bic": deviance + size * np.log(values)}


def brief_text(model: nn.Module, ending: Ending) -> str:
    """The summary of a model that is known by its loss alone."""
    free = count(brief_dict(model, ending)["num_free_parameters"], "free parameter")
    lines = [f"{name_of(model)}: {free}", ending.message()]
    if ending.losses:
        unit = "for each observed value" if ending.per_value else "in all"
        lines.append(f"The last epoch's loss was {ending.losses[-1]:.4f}, {unit}.")
    return "\n".join(lines)


def brief_dict(model: nn.Module, ending: Ending) -> dict[str, Any]:
    """The same, with the keys of a full summary."""
    free = getattr(model, "num_free_parameters", None)
    if not isinstance(free, int):
        free = sum(p.numel() for p in model.parameters() if p.requires_grad)
    found = {"stop_reason": ending.reason, "message": ending.message(), "steps": max(ending.steps)}
    return found | {"num_observations": None, "num_free_parameters": free} | dict.fromkeys(_FIGURES)


def _total(values: np.ndarray) -> float:
    return float(np.nan if np.isnan(values).all() else np.nansum(values))
