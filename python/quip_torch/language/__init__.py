"""Causal language models: their texts, chats, samples and scores."""
