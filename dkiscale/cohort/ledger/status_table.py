"""status.tsv, which many jobs may refresh at once."""

from collections.abc import Sequence

from dkiscale.base.errors import InputError, warn
from dkiscale.cohort.ledger.documents import RECORDS
from dkiscale.cohort.ledger.records import Recorded
from dkiscale.cohort.ledger.running import running_scans
from dkiscale.cohort.ledger.status import COLUMNS, RUNNING, State, Survey
from dkiscale.io.files.checksum import Seen, whole_checksum
from dkiscale.io.files.journal import Files
from dkiscale.io.files.location import Location
from dkiscale.io.tables import format_table
from dkiscale.pipeline.receipts import hidden_receipt
from dkiscale.pipeline.save import save

_NAME = "status.tsv"


def _write(out: Location, content: bytes) -> None:
    file, receipt = out / _NAME, hidden_receipt(out / RECORDS, _NAME)

    def listed() -> Files:
        # The first release left no receipt. In an object store, jobs that write at once may
        # leave that of another's table. Then the heading has to tell.
        heading = format_table([], COLUMNS)
        if (out.local and receipt.file.exists()) or not file.exists():
            return receipt.read()
        ours = file.read_bytes().startswith(heading)
        return {_NAME: Seen.of(file.stat(), whole_checksum(file))} if ours else {}

    if file.exists() and file.read_bytes() == content and receipt.file.exists():
        return
    with save(out, [_NAME], True, receipt=receipt._replace(read=listed)) as saving:
        (saving.stage / _NAME).write_bytes(content)


def _with_running(survey: Survey, states: list[State]) -> list[State]:
    markers = running_scans(survey.out, survey.recorded.running)

    def shown(state: State) -> State:
        marker = markers.get(state.entry.stem)
        if marker is None or (state.record and state.record.started >= marker.started):
            return state
        return State(state.entry, RUNNING, str(marker), fate=state.fate, marker=marker)

    return list(map(shown, states))


def refresh_status(out: Location, known: Sequence[State] = ()) -> list[State]:
    """Write status.tsv. If other jobs finished scans meanwhile, look again."""
    for _ in range(3):
        survey = Survey(out)
        states = _with_running(survey, survey.everything(known))
        try:
            _write(out, format_table([state.row() for state in states], COLUMNS))
        except OSError:  # On a full or read-only disk, the user still needs the answer.
            break
        except InputError as error:
            if error.findings[0].code == "not-our-file":
                cause = "is not as dkiscale wrote it, so it is not refreshed."
                warn("not-our-file", out / _NAME, cause, "Move it away to get a new one.")
            break
        if Recorded(out).listing == survey.recorded.listing:
            break
    return states
