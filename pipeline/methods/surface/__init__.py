"""Response surfaces of one number per run."""

from trajecta.pipeline.methods.surface.method import ResponseSurface

__all__ = ["ResponseSurface"]
