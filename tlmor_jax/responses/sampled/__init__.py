"""The response that samples give: its error, its noise, and what its grid can resolve."""
