//! The help of one command.

pub struct Entry {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub group: Group,
    pub usage: &'static str,
    pub summary: &'static str,
    pub details: &'static str,
    pub examples: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Probing,
    Hits,
    Aggregates,
    Probes,
    Program,
    Shell,
}

impl Group {
    pub const ALL: [Group; 6] =
        [Self::Probing, Self::Hits, Self::Aggregates, Self::Probes, Self::Program, Self::Shell];

    pub fn title(self) -> &'static str {
        match self {
            Self::Probing => "Setting probes",
            Self::Hits => "Looking at hits",
            Self::Aggregates => "Aggregates",
            Self::Probes => "Managing probes",
            Self::Program => "The program",
            Self::Shell => "The shell",
        }
    }
}
