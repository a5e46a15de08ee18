"""Models, tests and refusals, through the test by region."""

import io
import subprocess

import numpy as np
import pandas as pd
import pytest

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from tests.support import files
from tests.support.stats_inputs import MODEL, covariates, region_table

SCANS = covariates()
TABLE = region_table(SCANS)
VISITS = region_table(covariates(24, 2))
NUMBERS = ["effect", "se", "t", "df", "p", "p_fdr", "p_fwe"]


def compare(table=TABLE, model=MODEL, test="group", **options):
    return dk.stats(table, model, test, **{"draws": 99, **options})


def refused(code, *arguments, **options):
    with pytest.raises(dk.InputError) as caught:
        compare(*arguments, **options)
    assert caught.value.findings[0].code == code
    return str(caught.value)


def changed(**columns):
    """The same measurements, with other covariates."""
    rows = SCANS.assign(**columns).loc[SCANS.index.repeat(3), list(columns)]
    return TABLE.assign(**rows.reset_index(drop=True))


# Our model and test, then R's model and the weights of its coefficients.
IN_R = [
    (MODEL, "group", MODEL, "c(grouppatient=1)"),
    (MODEL, "age", MODEL, "c(age=1)"),
    (MODEL, "site=north-west", MODEL, "c(sitenorth=1, sitewest=-1)"),
    ("group * age", "group:age", "group * age", "c('grouppatient:age'=1)"),
    ("group * age", "group", "group * I(age - mean(age))", "c(grouppatient=1)"),
    ("group + poly(age, 2)", "group", "group + poly(age, 2)", "c(grouppatient=1)"),
    ("age + I(age^2)", "age", "age + I(age^2)", "c(age=1, 'I(age^2)'=2 * mean(d$age))"),
    ("log(age) + site", "log(age)", "log(age) + site", "c('log(age)'=1)"),
    ("group * session", "group:session=3-1", "group * factor(session)",
     "c('grouppatient:factor(session)3'=1)"),
    ("session + participant_id", "session=2-1", "factor(session) + participant_id",
     "c('factor(session)2'=1)"),
]  # fmt: skip
R_SCRIPT = """
suppressMessages(library(clubSandwich))
all <- read.csv("{file}")
for (label in 1:2) {{
  d <- all[all$label == label & !is.na(all$mean), ]
  show <- function(model, weights) {{
    fit <- lm(model, d)
    contrast <- 0 * t(coef(fit))
    contrast[1, names(weights)] <- weights
    robust <- vcovCR(fit, cluster = d$participant_id, type = "CR2")
    row <- linear_contrast(fit, robust, contrast, test = "Satterthwaite")
    cat(format(c(row$Est, row$SE, row$df, row$CI_L, row$CI_U), digits = 14), "\\n")
  }}
  {calls}
}}
"""


@pytest.mark.services
def test_effects_errors_and_degrees_of_freedom_are_clubsandwichs(tmp_path):
    """With repeat visits. Label 2 lacks two scans, which moves R's mean age but not ours."""
    files.need_program("Rscript")
    table = region_table(covariates(30, visits=3), labels=2)
    table.loc[[9, 21], "mean"] = np.nan
    table.to_csv(tmp_path / "table.csv")
    calls = "\n".join(f"show(mean ~ {model}, {weights})" for *_, model, weights in IN_R)
    script = R_SCRIPT.format(file=tmp_path / "table.csv", calls=calls)
    script = script.replace("mean(age)", "mean(all$age)").replace("mean(d$age)", "mean(all$age)")
    printed = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    expected = np.loadtxt(io.StringIO(printed.stdout)).reshape(2, len(IN_R), 5)
    for number, (model, test, *_) in enumerate(IN_R):
        found = compare(table, model, test, accept="small-group")
        found = found[["effect", "se", "df", "low", "high"]]
        np.testing.assert_allclose(found, expected[:, number], rtol=1e-6, err_msg=test)


def test_the_planted_region_is_found_and_the_contrast_is_named():
    found = compare()
    assert found["contrast"].unique().tolist() == ["patient minus control (group)"]
    assert found["p_fwe"][0] == 0.01 and (found["p_fwe"][1:] > 0.05).all()
    assert found["low"][0] < 0.3 < found["high"][0]
    for other in (compare(test="group=control-patient"), compare(value="median")):
        np.testing.assert_allclose(other[NUMBERS], found[NUMBERS] * [-1, 1, -1, 1, 1, 1, 1])
    assert "wild bootstrap" in found.attrs["methods"]


def test_only_the_seed_changes_the_draws():
    first = compare()
    pd.testing.assert_frame_equal(compare(TABLE.sample(frac=1, random_state=0)), first)
    assert not compare(seed=1)["p_fwe"].equals(first["p_fwe"])


@pytest.mark.parametrize(
    ("table", "model", "test"),
    [
        (changed(site=SCANS["site"].map({"east": 1, "north": 2, "west": 7})), MODEL, "group"),
        (changed(age=SCANS["age"].map("{:03}".format)), MODEL, "group"),
        (changed(lab=SCANS["site"].factorize()[0]), "group + age + as.factor(lab)", "group"),
        (changed(**{"âge (y)": SCANS["age"]}), "~ 0 + group + scale(`âge (y)`) + site", "group"),
        (
            changed(scanner=SCANS["site"], sex="f", dose=2),
            f"{MODEL} + scanner + sex + dose",
            "group",
        ),
        (changed(arm=SCANS["group"] + "-a"), "arm + age + site", "arm=patient-a-control-a"),
        (changed(arm=SCANS["group"] + ":1"), "arm + age + site", "arm=patient:1-control:1"),
        (changed(**{"a:b=|~": SCANS["group"]}), "`a:b=|~` + age + site", "`a:b=|~`"),
        (TABLE.assign(age=TABLE["age"].astype(str).mask(TABLE["label"] == 1, "")), MODEL, "group"),
        (TABLE.drop(columns=["participant_id", "session", "protocol", "verdict"]), MODEL, "group"),
    ],
)
def test_other_spellings_of_one_study_give_one_result(table, model, test):
    np.testing.assert_allclose(compare(table, model, test)[NUMBERS], compare()[NUMBERS], rtol=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        "group + open('{file}', 'w')",
        "group + {{open('{file}', 'w')}}",
        "group + I(open('{file}', 'w'))",
        "group + log(age, open('{file}', 'w'))",
        "group + np.save('{file}', age)",
        "mk ~ group",
        "group + (1 | site)",
        "group + (age",
        "group + log(age",
        "group + .",
        "group + `1`",
        "group +  + site",
        "group + 2:age",
    ],
)
def test_a_formula_holds_only_columns_and_listed_functions(model, tmp_path):
    refused("bad-model", model=model.format(file=tmp_path / "made"))
    assert not any(tmp_path.iterdir())


def with_cell(column, value):
    return changed(**{column: SCANS[column].astype(object).mask(SCANS.index == 4, value)})


BY_SITE = np.where(SCANS["site"] == "west", "patient", "control")
OTHER_SHELLS = "0:5 1000:30 2500:30"
REFUSALS = [
    ("no-such-column", {"model": "group + Aeg"}, "Did you mean age?"),
    ("bad-model", {"table": changed(age=30), "model": "group + scale(age)"}, "too few different"),
    ("bad-test", {"model": "1"}, "not in the model"),
    ("bad-test", {"test": "gruop"}, "Did you mean group?"),
    ("bad-test", {"test": "site"}, "--test site=north-east"),
    ("bad-test", {"test": "group=patient-healthy"}, "control, patient"),
    ("bad-test", {"test": "group:age"}, "age * group"),
    ("bad-test", {"test": "age=60-20"}, "is a number"),
    ("bad-test", {"table": changed(group="control")}, "in every scan"),
    ("not-a-number", {"table": with_cell("age", "41y")}, "'41y' for sub-04_ses-1"),
    ("not-a-number", {"table": with_cell("age", 0), "model": "group + log(age)"}, "sub-04"),
    ("levels-alike", {"table": with_cell("group", "Patient")}, "'Patient' (for sub-04_ses-1)"),
    ("confounded", {"table": changed(group=BY_SITE)}, "group is confounded with site"),
    ("site-decides-test", {"table": changed(group=BY_SITE), "model": "group"}, "with site"),
    ("too-few-participants", {"table": region_table(SCANS[:5])}, "not 5"),
    ("too-few-participants", {"table": region_table(SCANS[:7])}, "degrees of freedom"),
    ("too-few-participants", {"table": region_table(SCANS[2:10])}, "patient in only 2"),
    ("small-group", {"table": region_table(SCANS[2:15])}, "patient in only 4"),
    ("do-not-use", {"table": with_cell("verdict", "do not use")}, "sub-04_ses-1"),
    ("shells-differ", {"table": with_cell("protocol", OTHER_SHELLS)}, "2500 in sub-04_ses-1"),
    (
        "repeat-visits",
        {"table": VISITS, "method": "permutation"},
        "sub-02",
    ),
    (
        "repeat-visits",
        {"table": changed(subject=SCANS.index // 2), "method": "permutation"},
        "sub-00, sub-02",
    ),
    ("bad-model", {"table": changed(**{"age-x": 1}), "model": "group + age-x"}, "`age-x`"),
    ("bad-test", {"model": "poly(age, 2)", "test": "poly(age, 2)"}, "I(age^2)"),
    ("bad-test", {"model": "group * site", "test": "group:site"}, "group:site=north-east"),
    ("not-a-number", {"table": changed(age=["soon", *["1.2e+06"] * 23])}, "'soon'"),
    ("levels-alike", {"table": changed(site=["01", *"12" * 11, "2"])}, "'01' and '1'"),
    ("listed-twice", {"table": TABLE.assign(age=TABLE.index)}, "age differs between the rows"),
    ("listed-twice", {"table": TABLE.assign(verdict=["do not use", *["sound"] * 71])}, "sub-00"),
    ("site-decides-test", {"table": changed(scanner=SCANS["group"])}, "with scanner"),
    (
        "small-group",
        {"table": changed(ill=1 * (SCANS.index < 5)), "model": "ill", "test": "ill"},
        "ill is 1 in only 5",
    ),
    (
        "small-group",
        {"table": VISITS, "model": "group * session", "test": "group:session"},
        "group is patient and session is 2 in only 4",
    ),
    ("missing-column", {"table": SCANS}, "--wide"),
    ("missing-map", {"maps": "fa"}, "Choose from mk"),
    ("listed-twice", {"table": pd.concat([TABLE, TABLE[:1]])}, "label 1 of sub-00_ses-1"),
    ("nothing-to-test", {"table": TABLE.assign(mean=1.0)}, "no region of mk"),
    ("unused-option", {"fwhm": 4}, "--fwhm"),
]


@pytest.mark.parametrize(("code", "arguments", "words"), REFUSALS)
def test_refusals_name_their_cause(code, arguments, words):
    assert words in refused(code, **arguments)
    if code in ("do-not-use", "shells-differ", "site-decides-test", "small-group"):
        assert f"waived: {code}" in compare(**arguments, accept=code).attrs["methods"]


def test_shells_must_be_accounted_for_by_a_term_that_is_not_tested():
    def protocols(where, other=OTHER_SHELLS):
        return changed(protocol=SCANS["protocol"].mask(where, other))

    by_site = protocols(SCANS["site"] == "west")
    compare(by_site)
    compare(by_site, test="site=west-east")
    compare(protocols(SCANS.index == 4, "0:9 1050:28 2000:64"))
    refused("shells-differ", by_site, "group + age")
    refused("shells-differ", protocols(SCANS["group"] == "patient"))


@pytest.mark.parametrize(("column", "cell"), [("age", "n/a"), ("age", np.nan), ("site", "NA")])
def test_a_scan_with_a_missing_covariate_is_left_out_and_named(column, cell):
    table = with_cell(column, cell)
    with pytest.warns(InputWarning, match=rf"sub-04_ses-1 \(no {column}\)"):
        found = compare(table)
    pd.testing.assert_frame_equal(found, compare(table[table["scan"] != "sub-04_ses-1"]))
    assert found["count"].tolist() == [23] * 3


@pytest.mark.parametrize("key", [["scan"], ["participant_id"], ["participant_id", "session"]])
def test_covariates_from_a_file_replace_the_tables(key, tmp_path):
    scans = covariates(24, visits=len(key))
    scans[[*key, "age"]][::-1].to_csv(tmp_path / "ages.csv", index=False)
    table = region_table(scans)
    found = compare(table.assign(age=1), covariates=tmp_path / "ages.csv")
    pd.testing.assert_frame_equal(found, compare(table))


def test_covariates_from_a_file_hide_no_verdict_and_part_no_participant(tmp_path):
    file, scans = tmp_path / "more.csv", covariates(24, 2)
    pd.DataFrame({"scan": scans["scan"], "verdict": "fine", "self": 1}).to_csv(file, index=False)
    refused("do-not-use", with_cell("verdict", "do not use"), covariates=file)
    # It joins three controls, and is blank for the second visit of two of them.
    subject = np.where(scans["scan"].str.fullmatch("sub-0[234]_ses-1"), "s", "")
    scans[["scan"]].assign(subject=subject).to_csv(file, index=False)
    assert "36 scans of 22 participants" in compare(VISITS, covariates=file).attrs["methods"]


def test_a_participant_in_two_groups_is_named():
    table = VISITS.assign(group=VISITS["group"].mask(VISITS["scan"] == "sub-02_ses-2", "patient"))
    with pytest.warns(InputWarning, match="group differs between the scans of sub-02"):
        compare(table)


@pytest.mark.parametrize(
    ("model", "test", "averaged"),
    [
        ("group * age", "group", True),
        ("poly(age, 2)", "age", True),
        ("log(age)", "age", True),
        ("group * age", "group:age", False),
        ("age + I(age^2)", "I(age^2)", False),
        ("factor(group) + age", "group", False),
    ],
)
def test_the_methods_say_when_an_effect_is_an_average(model, test, averaged):
    assert ("averaged" in compare(model=model, test=test).attrs["methods"]) == averaged


def test_a_region_with_gaps_or_no_name_is_still_listed(tmp_path):
    table = TABLE.assign(name=np.nan).drop(index=TABLE.index[1:30:3])
    found = compare(table, out=tmp_path)
    assert found[["name", "count", "p_fwe"]].values.tolist()[1] == ["2", 14, 1]
    assert "Another 1 had too few scans" in (tmp_path / "report.html").read_text()


SAVED = {
    "r.csv": lambda table, path: table.to_csv(path, na_rep="NA", quoting=2),
    "excel.csv": lambda table, path: table.to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "unicode.txt": lambda table, path: table.to_csv(path, sep="\t", encoding="utf-16"),
    "table.parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_command_reads_a_table_as_programs_save_it(name, tmp_path):
    table = TABLE.assign(age=TABLE["age"] + 0.5, name="=<b>" + TABLE["name"])
    table.loc[5, "mean"] = np.nan
    SAVED[name](table, tmp_path / name)
    test = ["--model", MODEL, "--test", "group", "--draws", 99]
    printed = files.run("stats", tmp_path / name, *test, "--out", tmp_path / "out").stdout
    assert "patient minus control" in printed and "mk: 1 of 3 regions" in printed
    written = pd.read_csv(tmp_path / "out/results.tsv", sep="\t")
    np.testing.assert_allclose(written[NUMBERS], compare(table)[NUMBERS], rtol=1e-6)
    assert written["count"].tolist() == [24, 24, 23] and written["name"][0] == "'=<b>region 1"
    assert "=&lt;b&gt;region 1" in (tmp_path / "out/report.html").read_text()
