"""The examples at the foot of each command's help."""

_REGISTER = "register.csv --entry entry --exit exit --event-at death --clock age=birth"
_STATES = "spells.csv --id id --state state --to to --entry entry --exit exit"
_DESIGN = "--weights weight --strata stratum --psu psu"
_MODELS = "--outcome case --outcome-model age --response-model age"

_OF_COMMANDS = {
    "check": ["register.csv", _REGISTER, "analysis.toml"],
    "run": ["analysis.toml --out report.html --suppress 5"],
    "rates": [
        f"{_REGISTER} --breaks age=50:90:10 --breaks time=2000,2005,2020 --by sex --per 1000",
        f"{_STATES} --breaks time=0:6:2 {_DESIGN} --out rates.xlsx",
    ],
    "life_table": [
        f"{_REGISTER} --breaks age=50:70:5 --times 60,70",
        f"{_STATES} --breaks time=0:6:2 --state-breaks ill:duration=0,1,inf --times 2,4",
        "published.csv --published --ends age=inf --table expectancy",
    ],
    "compare_rates": [f"{_REGISTER} --breaks age=50:90:10 --by sex --group sex --levels M,F"],
    "mean": [f"survey.csv --column income --by sex {_DESIGN}"],
    "proportion": [
        "survey.csv --column case --scheme propensity --scheme-option model=age --scheme-option item=case"
    ],
    "glm": [f"survey.csv --formula 'case ~ age + sex' --family logistic {_DESIGN}"],
    "nelson_aalen": [f"{_STATES} --times 1:4:1"],
    "kaplan_meier": [f"{_REGISTER} --use-clock duration --times 1,2,3 --by sex --out survival.html"],
    "aalen_johansen": [f"{_STATES} --times 1:4:1 --variance bootstrap --replicates 200 --seed 1"],
    "log_rank": [f"{_REGISTER} --use-clock duration --group sex"],
    "cox": [
        f"{_REGISTER} --use-clock age --covariates sex",
        f"{_STATES} --covariates 'age * sex' --use-to ill",
    ],
    "piecewise_exponential": [f"{_REGISTER} --covariates sex --breaks duration=0,1,inf"],
    "prevalent_cohort": [
        "cohort.csv --covariates z --origin origin --illness illness --exit exit --died died "
        "--recruitment 80 --method pseudo_partial --closing 95"
    ],
    "incidence_cumulative": [f"{_STATES} --start 1 --times 2,3"],
    "incidence_cumulative_intensities": [f"{_STATES} --start 1 --times 2,3"],
    "incidence_intensities": [f"{_STATES} --start 1 --breaks 1,2,4"],
    "incidence_efficiency": ["--intensity 0.1,0.2 --mortality 0.01,0.02"],
    "nonresponse_expected_bias": [
        "--intensities birth=0.1 --response birth=0.9 --survivor-response 0.8 --n 1000"
    ],
    "nonresponse_bounds": ["--response 0.9 --survivor-response 0.8"],
    "nonresponse_audit": [f"{_STATES} --responded responded --breaks time=0:6:2"],
    "nonresponse_adjust": [
        f"{_STATES} --responded responded --breaks time=0:6:2 --ratios ill=1.2 --ratios dead=1"
    ],
    "nonresponse_sensitivity": [f"{_STATES} --responded responded --breaks time=0,6 --grid ill=1:1.4:0.1"],
    "nonresponse_prevalence": [f"survey.csv {_MODELS} --psi 0.5"],
    "nonresponse_selection_model": [f"survey.csv {_MODELS}"],
    "nonresponse_misclassification": ["survey.csv --outcome case --sensitivity 0.9 --specificity 0.95"],
    "weights_diagnose": ["survey.csv --weights weight"],
}
EXAMPLES = {
    name: [f"sojourn {name.replace('_', '-')} {line}" for line in lines]
    for name, lines in _OF_COMMANDS.items()
}
EXAMPLES[""] = ["sojourn demo", *EXAMPLES["check"][:1], *EXAMPLES["rates"][:1], *EXAMPLES["run"]]
