"""The values of the `task` key."""

from torchrom.experiments.tasks.learn import learn
from torchrom.experiments.tasks.predict import predict
from torchrom.experiments.tasks.project import project
from torchrom.experiments.tasks.simulate import simulate
from torchrom.experiments.tasks.train import train

TASKS = {"simulate": simulate, "project": project, "train": train, "predict": predict, "learn": learn}
