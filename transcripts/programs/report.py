"""A report that parses its settings again for every row."""


def parse_settings() -> dict[str, str]:
    return {"currency": "EUR"}


def format_row(amount: int) -> str:
    return f"{amount} {parse_settings()['currency']}"


def main() -> None:
    for amount in range(250):
        format_row(amount)
    parse_settings()


main()
