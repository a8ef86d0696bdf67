"""A judge that prefers the more cheerful reply. Copy this file to write your own."""

from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

_analyzer = SentimentIntensityAnalyzer()


def score(prompts: list[str], replies: list[str]) -> list[float]:
    """One number for each reply; higher is better. Only the order within a prompt is used."""
    return [_analyzer.polarity_scores(reply)["compound"] for reply in replies]
