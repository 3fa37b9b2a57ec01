"""`zonoform update`."""

from collections import Counter
from typing import Annotated

from typer import Argument

from zonoform.cli.console import covered_part, show_facts, show_json
from zonoform.cli.data import read_data
from zonoform.cli.messages import Refusal
from zonoform.cli.models import holding, is_online, load_model, promises, record
from zonoform.cli.options import Companions, Json, Prediction, Time, Truth
from zonoform.cli.progress import showing_progress
from zonoform.cli.reading import Reading
from zonoform.memory import DEFAULT_BLOCK_MB

_VERDICTS = {"covered": "covered", "missed": "missed", "repeated": "had come before", "unissued": "had no set"}


def update(
    model_file: Annotated[str, Argument(metavar="MODEL", help="A file that calibrate --online wrote. It is changed.")],
    truth: Truth,
    prediction: Prediction,
    *,
    companions: Companions,
    time: Time = None,
    as_json: Json = False,
    reading: Reading,
) -> None:
    """Give an online model the truths of predictions that it has issued sets for, early or late.

    A truth that has come before changes nothing, so a job can always be run again. Jobs at once take turns.
    """
    if not is_online(load_model(model_file)):
        raise Refusal(
            f"{model_file} is not an online model, so it cannot be updated. Make one with `zonoform calibrate "
            "--online`, or calibrate this one anew with `zonoform calibrate --from`."
        )
    specs = companions.specs(truth=truth, prediction=prediction)
    with showing_progress("Reading"), holding(model_file, companions, DEFAULT_BLOCK_MB) as model:
        verdicts = model.update(**read_data(specs, companions, reading, model, time=time).keywords())
    facts, counts = model.describe(), Counter(verdicts.tolist())
    promise = promises(model)["promise"]
    if as_json:
        totals = {name: facts[name] for name in ("judged", "misses", "coverage", "waiting", "given_up", "unissued")}
        show_json({"promise": promise, "samples": len(verdicts), "verdicts": verdicts, **totals})
        return
    found = ", ".join(f"{counts[name]:,} {words}" for name, words in _VERDICTS.items() if counts[name])
    part = covered_part(facts["cell_fraction"], facts["missing"])
    show_facts([("Promise", promise), ("These truths", f"{found} ({part})"), ("Record", record(facts))])
