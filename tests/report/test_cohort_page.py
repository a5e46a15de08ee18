import json
import re

import numpy as np

from dkiscale.report.cohort_page import cohort_page
from dkiscale.report.outliers import THRESHOLD, rank_scans, suggestions
from tests.support.pages import summaries


def test_scans_are_judged_among_their_own_site_and_on_the_bad_side():
    table = summaries(40)
    table.loc[table["site"] == "south", "snr"] *= 2
    table.loc[[0, 1], "snr"] = [60, 30]  # good for the north, and poor for the south
    table.loc[[2, 3], "status"] = ["pending", "failed"]
    table.loc[[2, 3], ["snr", "median_mk"]] = np.nan
    ranked = rank_scans(table)
    assert list(ranked["scan"][:2]) == ["sub-4", "sub-2"] and ranked["scan"].iloc[-1] == "sub-3"
    assert list(ranked["concerns"][ranked["score"] >= THRESHOLD]) == ["snr"]
    usual = table["snr"][(table["site"] == "south") & (table["status"] == "done")].median()
    words = f"SNR: 30, far below the {usual:.3g} that is typical of the 19 scans of its protocol"
    assert ranked["oddities"][1] == f"{words} and site."


def test_a_lone_protocol_is_judged_against_everyone_and_equal_scans_are_not_outliers():
    table = summaries(20).assign(median_mk=0.9, snr=30.0)
    table.loc[5, ["protocol", "median_mk"]] = ["other", 0.4]
    table.loc[6, "median_mk"] = 0.901
    ranked = rank_scans(table)
    assert list(ranked["scan"][ranked["score"] >= THRESHOLD]) == ["sub-6"]
    assert ranked["oddities"][0].endswith("of the 20 scans of the whole cohort.")


def test_a_difference_between_sites_is_stated_with_its_size():
    table = summaries(40)
    assert "differ no more than chance" in cohort_page(table)
    table.loc[table["site"] == "south", "median_mk"] *= 1.1
    means = table.groupby("site")["median_mk"].mean()
    (stated,) = re.findall(r"<li>(.* higher for .*?)</li>", cohort_page(table))
    assert stated.startswith(f"Median MK is {100 * (means.south / means.north - 1):.1f}% higher")
    assert f"site south ({means.south:.3g}, 20 scans)" in stated and "SNR" not in stated


def test_only_a_verdict_suggests_an_exclusion():
    table = summaries(12).assign(suggested_volumes="", grounds="")
    table.loc[0, "median_mk"] = 0.3  # Illness can do that.
    table.loc[1, ["suggested_volumes", "grounds"]] = ["3,7", "why"]
    assert suggestions(table) == [{"scan": "sub-2", "volumes": "3,7", "reason": "why"}]


def test_a_studys_own_score_can_split_the_plots():
    page = cohort_page(summaries(20).assign(score=np.resize(["mild", "severe"], 20)))
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert "score_given" in data["splits"]
    columns = {column["name"]: column["values"] for column in data["columns"]}
    assert dict(zip(columns["scan"], columns["score_given"], strict=True))["sub-2"] == "severe"


def test_a_ticked_scans_reason_is_neither_an_error_message_nor_an_earlier_exclusion():
    table = summaries(3).assign(reason=["a.bval: give --bval.", "Without volume 3 (spike)", ""])
    table.loc[0, "status"] = "failed"
    data = json.loads(re.search(r'id="data">(.*?)</script>', cohort_page(table))[1])
    assert sorted(data["exclusions"]["rows"])[:2] == [
        "sub-1\tall\tit could not be fitted",
        "sub-2\tall\tby eye",
    ]
