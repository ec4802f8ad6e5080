"""The function that Python calls, which takes steps alone or together with other threads."""

from __future__ import annotations

from ecosim.compiler.native.table import BLOCKS
from ecosim.compiler.native.writer import POINTER, TRUTH, WORD, Value, Writer

#: The words that threads share: the next task, the number of finished tasks, and the failed step.
TICKET, FINISHED, FAILED = 0, 1, 2


def entry(passes: int) -> str:
    """It takes the table, scratch space and a number of steps, and returns the good steps.

    For several threads it also takes the number of tasks in a pass, the shared words, and the
    system's function that gives way to another thread.
    """
    w = Writer("entry", WORD, [POINTER, POINTER, WORD, WORD, POINTER, POINTER], "")
    table, scratch, steps, tasks, *_ = w.arguments
    blocks = (table + BLOCKS).load(WORD)
    with w.when(tasks > 1):
        _together(w, passes, blocks)
    with w.loop(0, steps) as step:
        good = w.constant(TRUTH, 1)
        for part in range(2 * passes):
            good &= w.call(TRUTH, f"part{part}", table, scratch, w.word(0), blocks, step)
        w.give_if(~good, step)
    w.give(steps)
    return w.text()


def _together(w: Writer, passes: int, blocks: Value) -> None:
    """Each thread takes the next task when it is free, so none waits for one that is late."""
    table, scratch, steps, tasks, shared, give_way = w.arguments

    def count(word: int) -> Value:
        return w.emit(WORD, f"atomicrmw add {shared + word}, i64 1 seq_cst")

    def read(word: int) -> Value:
        return w.emit(WORD, f"load atomic i64, {shared + word} seq_cst, align 8")

    with w.forever():
        ticket = count(TICKET)
        # The tasks of a pass are followed by one more, its ending.
        turn = ticket / (tasks + 1)
        task, step = ticket - turn * (tasks + 1), turn / passes
        ending = task.compare("eq", tasks)
        with w.forever() as leave_if:
            ready = read(FINISHED) >= ending.select(ticket, ticket - task)
            w.give_if((step >= steps) | (read(FAILED) < step), steps)
            leave_if(ready)
            w.call("void", give_way.name)
        part, low, high = (
            (turn - step * passes) * 2,
            blocks * task / tasks,
            blocks * (task + 1) / tasks,
        )
        for number in range(2 * passes):
            with w.when(ending.select(part + 1, part).compare("eq", number)):
                good = w.call(TRUTH, f"part{number}", table, scratch, low, high, step)
                with w.when(~good):
                    w.line(f"store atomic {step}, {shared + FAILED} seq_cst, align 8")
        count(FINISHED)
