"""The measurement scripts. From the repository's root, run `python -m eval.TOPIC.NAME`."""
