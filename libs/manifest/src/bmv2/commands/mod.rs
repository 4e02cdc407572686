//! Plays a file of `simple_switch_CLI` commands, one to a line.

mod cells;
mod profiles;
mod replication;
mod tables;
mod words;

use std::path::Path;
use std::sync::Arc;

use p4k_artifact::Interface;
use p4k_artifact::names::{self, quote};

use self::words::Words;
use super::config::Config;
use crate::{Finding, Manifests, Place};

/// A file that is not commands at all would otherwise give an error for every line.
const MAX_ERRORS: usize = 20;

type Played = Result<(), Finding>;
type Command = fn(&mut Config, &Interface, &mut Words) -> Played;

const COMMANDS: &[(&str, Command)] = &[
    ("table_add", tables::add),
    ("table_modify", tables::modify),
    ("table_delete", tables::delete),
    ("table_clear", tables::clear),
    ("table_set_default", tables::set_default),
    ("table_reset_default", tables::reset_default),
    ("table_set_timeout", tables::set_timeout),
    ("table_indirect_add", tables::add_with_member),
    ("table_indirect_add_with_group", tables::add_with_group),
    ("table_indirect_delete", tables::delete),
    ("table_indirect_set_default", tables::set_default_member),
    ("table_indirect_reset_default", tables::reset_default),
    ("act_prof_create_member", profiles::create_member),
    ("act_prof_modify_member", profiles::modify_member),
    ("act_prof_delete_member", profiles::delete_member),
    ("act_prof_create_group", profiles::create_group),
    ("act_prof_delete_group", profiles::delete_group),
    ("act_prof_add_member_to_group", profiles::add_to_group),
    ("act_prof_remove_member_from_group", profiles::remove_from_group),
    ("table_indirect_create_member", profiles::create_member),
    ("table_indirect_modify_member", profiles::modify_member),
    ("table_indirect_delete_member", profiles::delete_member),
    ("table_indirect_create_group", profiles::create_group),
    ("table_indirect_delete_group", profiles::delete_group),
    ("table_indirect_add_member_to_group", profiles::add_to_group),
    ("table_indirect_remove_member_from_group", profiles::remove_from_group),
    ("mc_mgrp_create", replication::create_group),
    ("mc_mgrp_destroy", replication::destroy_group),
    ("mc_node_create", replication::create_node),
    ("mc_node_update", replication::update_node),
    ("mc_node_destroy", replication::destroy_node),
    ("mc_node_associate", replication::associate),
    ("mc_node_dissociate", replication::dissociate),
    ("mirroring_add", replication::mirror_to_port),
    ("mirroring_add_mc", replication::mirror_to_group),
    ("mirroring_delete", replication::delete_mirror),
    ("meter_set_rates", cells::set_rates),
    ("meter_array_set_rates", cells::set_all_rates),
    ("register_write", cells::write_register),
    ("register_reset", cells::reset_register),
    ("counter_reset", cells::reset_counter),
    ("pvs_add", cells::add_to_set),
    ("pvs_remove", cells::remove_from_set),
    ("pvs_clear", cells::clear_set),
    ("reset_state", |config, _, _| {
        *config = Config::default();
        Ok(())
    }),
];

/// Commands that are skipped with a warning, in groups that share its text.
const SKIPPED: [(&str, &str); 2] = [
    (
        "show_tables show_actions show_ports show_pvs switch_info table_show_actions table_info table_num_entries \
         table_dump table_dump_entry table_dump_entry_from_key table_dump_member table_dump_group act_prof_dump \
         act_prof_dump_member act_prof_dump_group mc_dump mirroring_get meter_get_rates counter_read register_read \
         pvs_get get_time_elapsed get_time_since_epoch help EOF",
        "it only prints; `p4k table`, `p4k counter` and the like show what a pipeline holds",
    ),
    (
        "set_queue_rate set_queue_depth",
        "a port's queue is its interface's; give the link a rate, or use `tc`",
    ),
];

/// Commands that would change what the switch does, in ways that p4k cannot follow.
const REFUSED: [(&str, &str); 6] = [
    ("port_add port_remove", "ports come from `-i`, the topology or the P4Pipeline"),
    ("load_new_config_file swap_configs", "edit the P4 file, which `p4k run` follows"),
    ("set_crc16_parameters set_crc32_parameters set_toeplitz_hash_key", "the hash algorithms are fixed"),
    (
        "table_indirect_set_default_with_group",
        "a default action is one action; add an entry that matches all",
    ),
    ("mc_set_lag_membership", "there are no link aggregation groups"),
    ("counter_write shell write_config_to_file serialize_state", "a file can only configure the pipeline"),
];

/// Adds the file's errors and warnings to `found`.
pub fn read(path: &Arc<Path>, text: &str, interface: &Interface, found: &mut Manifests) -> Config {
    let mut config = Config::default();
    let mut errors = 0;

    for (line, text) in (1..).zip(text.lines()) {
        let Some(mut words) = Words::split(path, line, text) else { continue };
        if let Some(why) = listed(&SKIPPED, words.command) {
            found.warnings.push(words.says(format_args!("`{}` is skipped: {why}", words.command)));
        } else if let Err(error) = play(&mut config, interface, &mut words) {
            found.errors.push(error);
            errors += 1;
        }

        if errors == MAX_ERRORS {
            found.errors.push(Place::file(path).says(format_args!("not read beyond line {line}")));
            break;
        }
    }
    config
}

fn play(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let name = words.command;
    if let Some(why) = listed(&REFUSED, name) {
        return Err(words.says(format_args!("p4k has no `{name}`: {why}")));
    }

    let Some((_, command)) = COMMANDS.iter().find(|(known, _)| *known == name) else {
        let closest = names::closest(name, COMMANDS.iter().map(|(known, _)| *known));
        let advice = closest.map(|known| format!("; did you mean `{known}`?")).unwrap_or_default();
        return Err(words.says(format_args!("{} is not a simple_switch_CLI command{advice}", quote(name))));
    };

    command(config, interface, words)?;
    words.finish()
}

fn listed(groups: &[(&str, &'static str)], command: &str) -> Option<&'static str> {
    let group = groups.iter().find(|(names, _)| names.split_whitespace().any(|name| name == command));
    group.map(|(_, why)| *why)
}
