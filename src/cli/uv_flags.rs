//! The flags of `uv sync` that `mochi install` takes for a Python project.

use crate::ecosystem::ToolSettings;

#[derive(clap::Args)]
#[command(next_help_heading = "Python")]
pub(super) struct UvArgs {
    /// Install this extra too; may be repeated
    #[arg(long, value_name = "NAME")]
    extra: Vec<String>,
    /// Install every extra
    #[arg(long, conflicts_with = "extra")]
    all_extras: bool,
    /// With --all-extras, leave this one out
    #[arg(long, value_name = "NAME")]
    no_extra: Vec<String>,
    /// Install this dependency group too; may be repeated
    #[arg(long, value_name = "NAME")]
    group: Vec<String>,
    /// Install every group
    #[arg(long)]
    all_groups: bool,
    /// Leave this group out
    #[arg(long, value_name = "NAME")]
    no_group: Vec<String>,
    /// Leave the default groups out
    #[arg(long)]
    no_default_groups: bool,
    /// Install this group, and neither the project nor its dependencies
    #[arg(long, value_name = "NAME")]
    only_group: Vec<String>,
    /// The same as --no-group dev
    #[arg(long)]
    no_dev: bool,
    /// The same as --only-group dev
    #[arg(long)]
    only_dev: bool,
    /// Install this member of the workspace, in place of its root
    #[arg(long, value_name = "NAME")]
    package: Vec<String>,
    /// Install every member of the workspace
    #[arg(long, conflicts_with = "package")]
    all_packages: bool,
    /// Install the project's dependencies, and not the project
    #[arg(long)]
    no_install_project: bool,
    /// Install no member of the workspace, but only their dependencies
    #[arg(long)]
    no_install_workspace: bool,
    /// Install the project and its members as copies
    #[arg(long)]
    no_editable: bool,
    /// The interpreter to use: a version, a name or a path [env: UV_PYTHON]
    #[arg(long, value_name = "PYTHON")]
    python: Option<String>,
    /// A stale lock is always refused, so this changes nothing.
    #[arg(long, hide = true)]
    locked: bool,
}

impl UvArgs {
    /// The flags that were given, by their names. A switch has no values.
    pub(super) fn into_flags(self, cwd: &std::path::Path) -> ToolSettings {
        let from_anywhere =
            |python: String| if python.contains('/') { cwd.join(python).to_string_lossy().into() } else { python };
        let lists = [
            ("extra", self.extra),
            ("no-extra", self.no_extra),
            ("group", self.group),
            ("no-group", self.no_group),
            ("only-group", self.only_group),
            ("package", self.package),
            ("python", Vec::from_iter(self.python.map(from_anywhere))),
        ];
        let switches = [
            ("all-extras", self.all_extras),
            ("all-groups", self.all_groups),
            ("no-default-groups", self.no_default_groups),
            ("no-dev", self.no_dev),
            ("only-dev", self.only_dev),
            ("all-packages", self.all_packages),
            ("no-install-project", self.no_install_project),
            ("no-install-workspace", self.no_install_workspace),
            ("no-editable", self.no_editable),
        ];
        let lists = lists.into_iter().filter(|(_, values)| !values.is_empty());
        let switches = switches.into_iter().filter(|(_, is_on)| *is_on).map(|(name, _)| (name, Vec::new()));
        lists.chain(switches).map(|(name, values)| (name.to_owned(), values)).collect()
    }
}
