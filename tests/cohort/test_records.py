from dkiscale.cohort.ledger.documents import RECORDS
from dkiscale.cohort.ledger.records import Recorded, journal_of
from dkiscale.io.files.journal import Journal
from dkiscale.io.files.paths import locate


def test_a_table_that_is_half_saved_is_no_scan(tmp_path):
    out = locate(tmp_path)
    table = Journal(out, "status.tsv", out / RECORDS / ".receipt")
    for journal in (table, journal_of(out, "sub-01")):
        journal.place.local.mkdir(parents=True)
    assert Recorded(out).done == {"sub-01"}
