"""The damping limiter: `decay` for any equation, `gas` for what it adds in a gas."""
