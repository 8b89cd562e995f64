"""Files of what an onlooker sees: tables of numbers (`logs`), exports of `poses`, and `video`."""

__all__: list[str] = []
