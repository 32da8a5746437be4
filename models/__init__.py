"""The models that ship with lgvi: plugins, written on its public interface alone."""
