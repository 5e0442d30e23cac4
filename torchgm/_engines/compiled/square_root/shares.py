"""How threads take shares of the series, and each share its groups."""

from collections.abc import Callable

from ..runtime.call import DONE, KernelArguments, Schedule
from ..toolchain.addresses import address_of, claim, integers_at, viewer
from ..toolchain.kinds import words
from ..toolchain.language import routine
from ..toolchain.loops import each
from ..toolchain.simd import minimum, real_bytes, store, width, zeros
from .layout import lay_out
from .tensors import take_series
from .work import Work

CALL_WORDS, SCHEDULE_WORDS, work_at = words(KernelArguments), words(Schedule), viewer(Work)


def program(solve: Callable[[Work], int]) -> Callable[[Schedule], None]:
    """What each thread runs. `solve` does the task for a group, and returns its outcome."""

    @routine
    def take_share(w: Work, share: int, start: int, end: int) -> int:
        state, first, row = w.prior.Phi.data, start, w.call.row
        while first < end:
            left = minimum(end - first, row - first % row)
            take_series(w, share, first, minimum(w.call.group, left))
            first += w.count
            for i in each(0, (address_of(w.array) - address_of(state)) // real_bytes(), width()):
                store(state + i, zeros(1))
            w.gaps_differ = False
            outcome = solve(w)
            if outcome != DONE:
                return outcome
        return DONE

    def run(schedule: Schedule) -> None:
        counters = integers_at(address_of(schedule))
        addresses, thread = counters + SCHEDULE_WORDS, claim(counters)
        if thread >= schedule.threads:
            return
        w = work_at(schedule.memory + thread * schedule.bytes)
        call = integers_at(address_of(w.call))
        for i in each(CALL_WORDS):
            call[i] = schedule.call[i]
        for i in each(schedule.tensors):
            call[schedule.places[i]] = addresses[i]
        outcomes, needed, share = addresses + schedule.tensors, lay_out(w), claim(counters + 1)
        while share < schedule.shares:
            start, end = schedule.bounds[share], schedule.bounds[share + 1]
            fits = needed <= schedule.bytes
            outcomes[share] = take_share(w, share, start, end) if fits else needed
            share = claim(counters + 1)

    return run
