"""Everything that is written once for all backends. Each public class has a module or a package of its name here."""
