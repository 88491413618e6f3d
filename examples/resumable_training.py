"""Tune a scikit-learn network, continuing promising training runs from their checkpoints.

    python examples/resumable_training.py --budget 8 --folder training

Stop it at any time, and run it again: it goes on from the study and the checkpoints in the folder.
"""

import argparse
import hashlib
import pickle
from pathlib import Path

from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import mfosemo_jax as mf

images, digits = load_digits(return_X_y=True)
TRAIN_X, TEST_X, TRAIN_Y, TEST_Y = train_test_split(images / 16, digits, test_size=0.4, random_state=0)


def checkpoint(folder, x, epochs):
    return folder / f"{hashlib.sha256(repr(x).encode()).hexdigest()[:16]}-{epochs}.pickle"


def train(x, fidelity, *, earlier, args):
    if earlier is None:
        done, model = 0, MLPClassifier([x["units"]], learning_rate_init=x["rate"], random_state=0)
    else:  # a FileNotFoundError here makes the library run this design from the start
        done = earlier.fidelity[0]
        model = pickle.loads(checkpoint(args, x, done).read_bytes())
    curve = {}
    for epoch in range(done + 1, fidelity[0] + 1):
        model.partial_fit(TRAIN_X, TRAIN_Y, classes=range(10))
        curve[epoch] = [log_loss(TEST_Y, model.predict_proba(TEST_X)), x["units"]]
    checkpoint(args, x, fidelity[0]).write_bytes(pickle.dumps(model))
    return curve[fidelity[0]], curve  # the values, and those that were passed on the way


EPOCHS = mf.FidelityRange(1, 16, costs=(1, 16), log=True, integer=True)
PROBLEM = mf.Problem(
    mf.Space(rate=mf.Real(1e-4, 0.3, log=True), units=mf.Ordinal([4, 8, 16, 32, 64, 128])),
    [mf.Objective("loss", EPOCHS, resumable=True), mf.Objective("size", EPOCHS, resumable=True)],
    train,
    reference=[1, 150],
    coupled=True,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--budget", type=float, default=8, help="in full training runs of 16 epochs")
    parser.add_argument("--folder", type=Path, default=Path("training"))
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    result = mf.run(PROBLEM, options.budget, study=options.folder / "study.db", args=options.folder)
    print(f"{result!r}\n{sum(trial.earlier is not None for trial in result.trials)} trials continued another.")
    print(result.to_dataframe("measured").to_string(index=False))
