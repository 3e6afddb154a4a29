"""The account of what was inferred while reading."""


class Notes(list[str]):
    """Sentences in order. `guesses` are those of them that changed the numbers."""

    def __init__(self) -> None:
        super().__init__()
        self.guesses: list[str] = []

    def guess(self, sentence: str) -> None:
        self.append(sentence)
        self.guesses.append(sentence)
