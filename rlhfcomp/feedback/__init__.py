"""How a policy and a judge become an oracle: replay, duel or dataset."""
