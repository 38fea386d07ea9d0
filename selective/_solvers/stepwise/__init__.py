"""Stepwise selection of whole terms, by an information criterion (R's ``step``) or by significance levels."""
