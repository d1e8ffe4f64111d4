"""From daily quantities to time means, and from those to emission maps."""
