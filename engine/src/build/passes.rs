//! Works out the runs of make that a build's targets need.

use bstr::BString;
use kbh_rules::goals::{self, Goals};
use kbh_rules::kbuild;

use crate::settings;
use crate::settings::spec::BuildSpec;

pub(super) struct Passes {
    /// Each starts from the tree that the one before it has left, and the last makes the user's targets.
    pub(super) list: Vec<PassSpec>,
    /// The object tree is to hold nothing but what this build makes.
    pub(super) is_whole: bool,
    /// The `.ko` files that the user has named, which the last pass must make.
    pub(super) modules: Vec<BString>,
}

pub(super) struct PassSpec {
    pub(super) role: Role,
    pub(super) arguments: Vec<BString>,
    /// What is put into the tree before the pass starts.
    pub(super) additions: Vec<Addition>,
    pub(super) delivery: Delivery,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It builds a whole kernel, for the user's targets to work on.
    Kernel,
    /// It makes something else that those targets read, and prints no answer of theirs.
    Preparation,
    /// It builds the module, or the headers, that they install or pack.
    Contents,
    Targets,
    /// The targets pack the kernel, with tools that cannot be traced.
    Package,
}

#[derive(Clone, Copy)]
pub(super) enum Addition {
    /// The files of the kernel that the object tree holds.
    Kernel,
    /// The sources of the external module.
    Module,
    /// The directories that stand for those of `INSTALL_MOD_PATH` and its like.
    InstallDirectories,
    /// The modules that are installed in those already.
    InstalledModules,
    /// The outputs of the object tree's last builds that need not be made again.
    CurrentOutputs,
}

/// What a pass does to the object tree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    Nothing,
    /// Its outputs are added to what is there.
    Part,
    /// All else that kbh made there is removed.
    Whole,
}

impl Passes {
    /// `config` is the text of the build's configuration.
    pub(super) fn new(spec: &BuildSpec, config: &[u8]) -> Self {
        let goals = goals_of(spec, config);
        let (mut list, mut additions) = (Vec::new(), Vec::new());
        // Outputs in the source tree would show in the view of the passes that follow. The last one has them too.
        let delivery = if spec.is_in_tree() { Delivery::Nothing } else { Delivery::Part };
        let leading = |role, arguments, additions: &mut Vec<Addition>| PassSpec {
            role,
            arguments,
            additions: std::mem::take(additions),
            delivery,
        };
        if let Some(first) = &goals.first {
            let role = if first.is_empty() { Role::Kernel } else { Role::Preparation };
            list.push(leading(role, first.clone(), &mut additions));
        }
        if let Some(external) = &spec.external {
            additions.extend(spec.takes_kernel_as_it_is().then_some(Addition::Kernel));
            additions.push(Addition::Module);
            if goals.builds_module {
                list.push(leading(Role::Contents, external.variables().arguments(), &mut additions));
            }
        }
        let is_package = goals.first.is_some()
            && !spec.mode.keeps_nothing
            && goals.targets.iter().any(|target| goals::is_package(target));
        if is_package && packs_headers(spec) {
            // The package would have them made in any case, and this way they come from the store.
            list.push(leading(Role::Contents, vec!["headers".into()], &mut additions));
        }
        additions.push(Addition::InstallDirectories);
        additions.extend(spec.installation.only_signs().then_some(Addition::InstalledModules));
        let is_dry_run = spec.mode.options.iter().any(|option| option == "-n");
        additions.extend((is_dry_run && spec.external.is_none()).then_some(Addition::CurrentOutputs));
        let options = settings::arguments(&spec.mode.options);
        list.push(PassSpec {
            role: if is_package { Role::Package } else { Role::Targets },
            arguments: [&options[..], &spec.last_variables.arguments(), &goals.targets].concat(),
            additions,
            // make leaves the outputs of other targets, such as `tags`, where they are.
            delivery: if goals.is_whole && !spec.mode.as_make { Delivery::Whole } else { Delivery::Part },
        });
        Self { list, is_whole: goals.is_whole, modules: goals.modules }
    }
}

/// User-mode Linux has no headers to pack.
fn packs_headers(spec: &BuildSpec) -> bool {
    kbuild::has_own_rules(spec.sources())
        && spec.variables.get("ARCH") != Some("um".into())
        && spec.targets.iter().any(|target| goals::packs_headers(target))
}

fn goals_of(spec: &BuildSpec, config: &[u8]) -> Goals {
    let mut goals = Goals::new(spec.sources(), config, &spec.targets, spec.external.is_some());
    if spec.external.is_some() && (spec.mode.as_make || spec.prepared_kernel.is_some()) {
        goals.first = None;
        goals.builds_module = spec.targets.iter().any(|target| goals::works_on_kernel(target));
    } else if goals.first.is_none()
        && kbuild::is_kbuild(spec.sources())
        && goals::reads_built_tree(&spec.targets, &spec.last_variables.arguments())
    {
        goals.first = Some(Vec::new());
    }
    if spec.mode.keeps_nothing {
        // A dry run, or a question beside an installer, is no reason to build a kernel.
        goals.first.take_if(|first| first.is_empty());
    }
    goals
}
