"""The examples at the foot of each command's help."""

_REGISTER = "register.csv --entry entry --exit exit --event-at death --clock age=birth"
_SURVEY = "survey.csv --id id --state state --to to --entry entry --exit exit"

EXAMPLES = {
    "": ["sojourn demo", f"sojourn rates {_REGISTER} --breaks age=0:120:10 --by sex"],
    "rates": [
        f"sojourn rates {_REGISTER} --breaks age=0:120:10 --breaks time=2000,2005,2020 --by sex",
        f"sojourn rates {_SURVEY} --breaks time=15:35:5 --weights weight --strata stratum --psu psu",
    ],
    "life_table": [
        f"sojourn life-table {_REGISTER} --breaks age=50:95:5 --times 60:90:10",
        f"sojourn life-table {_SURVEY} --breaks time=15:35:5 --state-breaks married:duration=0,1,3,inf "
        "--times 25,30",
        "sojourn life-table published.csv --published --ends age=inf --times 150 --table sojourn_times",
    ],
    "compare_rates": [
        f"sojourn compare-rates {_REGISTER} --breaks age=50:90:10 --by sex --group sex --levels M,F"
    ],
}
