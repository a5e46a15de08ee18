from tests.support import cohorts


def test_a_wrong_table_gets_a_remedy_that_a_cohort_can_follow(tmp_path):
    cohorts.make_dataset(tmp_path / "bids", 1)
    next((tmp_path / "bids").rglob("*.bval")).write_text("0 1000 2000\n")
    cohorts.run(tmp_path / "bids", tmp_path / "out", expect=1)
    row = cohorts.read_tsv(tmp_path / "out" / "status.tsv").iloc[0]
    assert "found 3 b-values" in row["reason"]
    assert row["reason"].endswith("beside the image, or name it in a table of scans.")
