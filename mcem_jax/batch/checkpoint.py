"""A directory with one file for each finished batch."""

from pathlib import Path

import numpy as np

from mcem_jax.batch.fingerprint import Fingerprint
from mcem_jax.results import storage
from mcem_jax.results.record import Header, Record
from mcem_jax.status import Status

# Before this version of the format a formula had other coordinates. Its estimates in those are
# dropped, and found again from the parameters if they are needed.
_TODAYS_COORDINATES = 4


class Checkpoint:
    """Every file names its job, so the directory needs no index that could be lost."""

    def __init__(
        self, path: storage.PathLike, fingerprint: Fingerprint, header: Header, is_formula: bool
    ) -> None:
        self.path, self.header = Path(path), header
        self._is_formula = is_formula
        self.fingerprint = fingerprint
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint must name a directory, but {str(path)!r} is a file")

    def resume(self) -> list[Record]:
        """The batches already done. Nothing is written unless they all belong to this job."""
        records = []
        for file in sorted(self.path.glob("batch-*.mcem")):
            try:
                about, arrays = storage.read(file)
            except storage.NewerFormat:
                raise
            except ValueError:
                continue  # damaged, so its replicates are fitted again
            if name := self.fingerprint.difference(about.get("job", {})):
                raise ValueError(
                    f"the checkpoint {str(self.path)!r} belongs to another job, which differs "
                    f"in its {name}; use another directory"
                )
            if self._is_formula and about["version"] < _TODAYS_COORDINATES:
                arrays["free"] = np.full(arrays["free"].shape, np.nan)
            records.append(Record.stored(arrays))
        self.path.mkdir(parents=True, exist_ok=True)
        for leftover in self.path.glob(".batch-*.partial"):
            leftover.unlink(missing_ok=True)
        return records

    def write(self, record: Record) -> None:
        """Replicates that ran out of time, or still wait for their turn, are left out."""
        record = record.take(np.flatnonzero(record["status"] != Status.MAX_SECONDS))
        if not record.count:
            return
        about = {"header": self.header.to_json(), "job": self.fingerprint.job}
        first = record["replicate"][0]
        storage.write(self.path / f"batch-{first:09d}.mcem", "batch", about, record)
