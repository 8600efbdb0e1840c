"""What ranks do through torchrun's store: find each other, and notice when one is gone."""

import os
import sys
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from prada_fast.errors import InputError

SILENCE = 60.0  # seconds
BEATS = 20  # in that time
LOOK = 0.02  # seconds between two looks at the store
LONGEST_START = 1800.0  # seconds that ranks wait for one that has not yet come


def attempt_name(store: Any, rank: int, size: int) -> str:
    """Agree on a name that no earlier attempt of this job has used.

    After a restart the store still holds the dead ranks' keys, and machines do not agree on the
    number of restarts. So each rank asks under a new name of its own, and rank 0 answers to that.
    """
    own, deadline = uuid.uuid4().hex, time.monotonic() + LONGEST_START

    def pause() -> None:
        if time.monotonic() > deadline:
            raise RuntimeError("not every rank has started")
        time.sleep(LOOK)

    if rank:
        store.set(f"asking/{rank}", own)
        while not store.check([f"answer/{own}"]):
            pause()
        name = store.get(f"answer/{own}").decode()
        store.set(f"{name}/joined/{rank}", "")
        while not store.check([f"{name}/complete"]):  # only from then on does silence count
            pause()
        return name
    waiting = list(range(1, size))
    while waiting := [other for other in waiting if not store.check([f"{own}/joined/{other}"])]:
        for key in (f"asking/{other}" for other in waiting):
            if store.check([key]):
                store.set(f"answer/{store.get(key).decode()}", own)
        pause()
    store.set(f"{own}/complete", "")
    return own


class Heartbeat:
    """Ends this process when another rank falls silent. A machine that vanishes closes no socket,
    so a collective would wait for it as it must for a rank that is only slow."""

    def __init__(self, store: Any, rank: int, size: int) -> None:
        try:
            self._silence = float(os.environ.get("PRADA_FAST_RANK_SILENCE", SILENCE))
        except ValueError:
            self._silence = 0.0
        if not 0 < self._silence < 1e9:
            raise InputError("PRADA_FAST_RANK_SILENCE must be a positive number of seconds")
        self._store, self._rank, self._stopped = store, rank, threading.Event()
        # Rank 0 listens to all, and the others to it. Silence is counted in our own beats, so a
        # pause of the whole job is none.
        self._missed = dict.fromkeys([0] if rank else range(1, size), 0)
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()
        # On a thread of its own, since the store's machine may be the one that is gone.
        threading.Thread(target=self._judge, daemon=True).start()

    def _beat(self) -> None:
        counts = dict.fromkeys(self._missed, 0)
        while not self._stopped.wait(self._silence / BEATS):
            with suppress(RuntimeError):
                self._store.add(f"beats/{self._rank}", 1)
                for other, before in counts.items():
                    counts[other] = self._store.add(f"beats/{other}", 0)
                    if counts[other] != before:
                        self._missed[other] = 0

    def _judge(self) -> None:
        while not self._stopped.wait(self._silence / BEATS):
            for other in self._missed:
                self._missed[other] += 1
                if self._missed[other] > BEATS:
                    cause = f"rank {other} has been silent for {self._silence:g} s"
                    print(f"prada_fast: {lost_contact(cause)}", file=sys.stderr, flush=True)
                    os._exit(1)  # nothing can interrupt a collective; checkpoints are whole

    def stop(self) -> None:
        self._stopped.set()
        self._beating.join(self._silence / BEATS)


def lost_contact(cause: str) -> str:
    return f"lost contact with another rank ({cause}); start the job again"
