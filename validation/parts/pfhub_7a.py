"""Orders in space and time, from a manufactured solution."""

from validation.markdown import digits, orders, table

DEMO = "pfhub/manufactured_solution.py"


def measure(study):
    whole, fine = study.demo(DEMO).measured, study.demo(f"{DEMO} --fine").measured
    short = study.demo(f"{DEMO} --quick").measured["in_time"]

    rows = []
    for label, each in [*(("", s) for s in whole["in_space"]), (", `--fine`", *fine["in_space"])]:
        degree, slopes = each["degree"], -orders(each["cells"], each["errors"])
        study.expect(slopes[-1] > degree, f"The order of degree {degree} is above {degree}")
        columns = map(str, each["cells"]), _errors(each["errors"]), _orders(slopes)
        rows.append([f"{degree}{label}", *map(", ".join, columns)])
    yield table(["Degree $p$", "Cells along $x$", "Errors, in units of $10^{-4}$", "Orders"], *rows)

    steps, errors, changes = (whole["in_time"][key] for key in ("steps", "errors", "changes"))
    yield table(
        ["`dt`", *steps],
        ["Error, in units of $10^{-4}$", *_errors(errors)],
        ["Its order", "", *_orders(orders(steps, errors))],
        ["Change on halving `dt`, in the same units", *_errors(changes)],
        ["Its order", "", *_orders(orders(steps[:-1], changes))],
    )
    last = orders(short["steps"][:-1], short["changes"])[-1]
    study.expect(abs(last - 2) < 0.15, "The order in time is 2, within 0.15")
    yield f"At the much shorter steps of `--quick`, the order of that change is {last:.2f}."


def _errors(errors):
    return [digits(1e4 * error, 3) for error in errors]


def _orders(slopes):
    return [f"{slope:.2f}" for slope in slopes]
