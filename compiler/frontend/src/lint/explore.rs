//! Follows a bounded number of paths through the IR, all at once, and has `Checks` look at each.
//!
//! Paths are never merged, so each is one that a frame could take, as far as [`Path`] can tell. When there are
//! too many, some are left out. That can miss a mistake, but never makes one up.
//!
//! Frames on which the parser fails are not followed, since few programs care to handle them.

use std::collections::{BTreeSet, HashMap, HashSet};

use p4k_artifact::interface::{ActionScope, MatchKind};
use p4k_ir::{Apply, Carry, Copies, Expr, Label, Op, Program, Stmt, VarId, Verdict};

use super::checks::Checks;
use super::path::{Key, Path, Value, name_of};
use crate::marks::{Mark, Marks};

/// How many paths are kept at one point. Twice as many are let through before some are picked.
const KEPT_PATHS: usize = 16;
/// Bounds the time: how often a statement is run on a path.
const MAX_STEPS: usize = 400_000;

pub struct Explorer<'a> {
    program: &'a Program,
    marks: &'a Marks,
    checks: Checks<'a>,
    /// The variables that can matter to a branch or a check. The others are not followed.
    followed: HashSet<VarId>,
    /// The paths that have jumped to a label which is yet to come.
    jumps: HashMap<Label, Vec<Path>>,
    to_egress: Vec<Path>,
    /// How many statements have made unknowns, which tells those apart.
    sources: u32,
    steps: usize,
}

impl<'a> Explorer<'a> {
    pub fn run(program: &'a Program, marks: &'a Marks, checks: Checks<'a>) -> Checks<'a> {
        let followed = followed_vars(program, marks, &checks);
        let mut explorer = Self {
            program,
            marks,
            checks,
            followed,
            jumps: HashMap::new(),
            to_egress: Vec::new(),
            sources: 0,
            steps: 0,
        };

        explorer.block(&program.ingress, vec![Path::default()]);
        let paths = std::mem::take(&mut explorer.to_egress);
        explorer.block(&program.egress, paths);
        explorer.checks
    }

    /// Returns the paths that reach the block's end.
    fn block(&mut self, block: &[Stmt], mut paths: Vec<Path>) -> Vec<Path> {
        for stmt in block {
            if let Stmt::Label(label) = stmt {
                paths.extend(self.jumps.remove(label).unwrap_or_default());
            }
            if paths.len() > 2 * KEPT_PATHS {
                paths = self.pick(paths);
            }

            self.steps += paths.len();
            if self.steps > MAX_STEPS {
                return Vec::new();
            }
            if !paths.is_empty() {
                paths = self.statement(stmt, paths);
            }
        }
        paths
    }

    /// Keeps the paths that show something new, such as a valid header that no other has. Those with the fewest
    /// valid headers come first, since they are the likeliest to read one that is not.
    fn pick(&self, mut paths: Vec<Path>) -> Vec<Path> {
        let is_validity = |key| matches!(key, Key::Var(var) if self.marks.headers.contains_key(&var));
        paths.sort_by_cached_key(|path| {
            let valid_headers = path.facts().iter().filter(|fact| is_validity(fact.0)).count();
            (path.has(Key::IsVouchedFor), valid_headers, path.facts().len())
        });

        let mut seen = BTreeSet::new();
        let mut novelty = |path: &Path| {
            let mut rank = 2;
            for &(key, value) in path.facts() {
                let is_telling = match key {
                    Key::Var(_) => matches!(value, Value::Constant(_)),
                    Key::Settled(_) | Key::Tested(_) | Key::OldChecksum(_) | Key::OldFields(_) => false,
                    _ => true,
                };
                if is_telling && seen.insert((key, value)) {
                    rank = rank.min(u8::from(matches!(key, Key::Var(_)) && !is_validity(key)));
                }
            }
            rank
        };

        let mut ranked: Vec<(u8, Path)> = paths.into_iter().map(|path| (novelty(&path), path)).collect();
        ranked[0].0 = 0;
        ranked.sort_by_key(|(rank, _)| *rank);

        let essential = ranked.iter().filter(|(rank, _)| *rank == 0).count();
        ranked.truncate(essential.clamp(KEPT_PATHS, 2 * KEPT_PATHS));
        ranked.into_iter().map(|(_, path)| path).collect()
    }

    fn statement(&mut self, stmt: &Stmt, mut paths: Vec<Path>) -> Vec<Path> {
        match stmt {
            Stmt::Assign(var, value)
                if self.marks.parser_errors.contains(var) && value.as_u64() != Some(0) =>
            {
                paths.clear();
            }
            Stmt::Assign(var, value) if self.followed.contains(var) => return assign(paths, *var, value),
            Stmt::Assign(..) => {}
            Stmt::If(condition, then, otherwise) => {
                let (holding, failing) = split(paths, condition);
                paths = self.block(then, holding);
                paths.extend(self.block(otherwise, failing));
            }
            Stmt::Apply(apply) => return self.apply(apply, paths),
            Stmt::Op(op) => self.op(stmt, op, &mut paths),
            Stmt::Label(label) => {
                if let Some(mark) = self.marks.get(*label) {
                    paths.retain_mut(|path| self.checks.at_mark(*label, mark, path));
                }
            }
            Stmt::Goto(label) => self.jumps.entry(*label).or_default().append(&mut paths),
            Stmt::Verdict(verdict) => {
                if let Verdict::Egress { carry, .. } = verdict {
                    self.carry_to_egress(&paths, carry, p4k_ir::Path::Unicast);
                }
                paths.clear();
            }
        }
        paths
    }

    fn op(&mut self, stmt: &Stmt, op: &Op, paths: &mut [Path]) {
        match op {
            Op::Extract { segment, .. } => {
                let fields = &self.program.segment(*segment).fields;
                self.make_unknown(paths, fields);
                paths.iter_mut().for_each(|path| self.checks.after_extract(fields, path));
            }
            Op::Deparse => paths.iter().for_each(|path| self.checks.at_deparse(path)),
            Op::Replicate { copies: Copies::Multicast { .. }, carry } => {
                self.carry_to_egress(paths, carry, p4k_ir::Path::Multicast);
            }
            _ => self.make_unknown(paths, &stmt.results()),
        }
    }

    fn make_unknown(&mut self, paths: &mut [Path], vars: &[VarId]) {
        self.sources += 1;
        for &var in vars.iter().filter(|var| self.followed.contains(var)) {
            let value = Value::Unknown(name_of((self.sources, var)));
            paths.iter_mut().for_each(|path| path.assign(var, value));
            self.steps += paths.len();
        }
    }

    /// Any action may run on a hit. On a miss, the default one does.
    fn apply(&mut self, apply: &Apply, paths: Vec<Path>) -> Vec<Path> {
        let table = &self.program.interface.tables[apply.table.index()];
        let has_wildcards =
            table.keys.iter().any(|key| !matches!(key.kind, MatchKind::Exact | MatchKind::Lpm));
        let looked_up = |path: &Path, hit: bool| {
            let mut path = path.clone();
            if hit && (has_wildcards || apply.key.iter().any(|key| self.tells_headers(key, &path))) {
                path.raise(Key::IsVouchedFor);
            }
            path.raise(Key::HasLookedUp);
            path.assign(apply.hit, Value::Constant(hit.into()));
            path
        };
        let hits: Vec<Path> = paths.iter().map(|path| looked_up(path, true)).collect();
        let mut misses: Vec<Path> = paths.iter().map(|path| looked_up(path, false)).collect();

        let mut after = if apply.arms.is_empty() { hits.clone() } else { Vec::new() };
        for (position, (arm, action)) in apply.arms.iter().zip(&table.actions).enumerate() {
            let mut paths = if action.scope == ActionScope::DefaultOnly { Vec::new() } else { hits.clone() };
            if table.default_action.as_ref().is_some_and(|call| call.action.index() == position) {
                paths.append(&mut misses);
            }

            self.steps += paths.len();
            self.make_unknown(&mut paths, &arm.params);
            after.extend(self.block(&arm.body, paths));
        }

        after.append(&mut misses);
        after
    }

    /// Whether a key may say which headers a frame has: it is a validity, something that the parser has chosen
    /// by, or metadata.
    fn tells_headers(&self, key: &Expr, path: &Path) -> bool {
        let mut tells = false;
        key.for_each_var(&mut |var| {
            tells |= match self.marks.header_of(var) {
                Some(header) => header == var || path.has_tested(path.var(var)),
                None => !self.program.var(var).name.ends_with("gress_port"),
            };
        });
        tells
    }

    fn carry_to_egress(&mut self, paths: &[Path], carry: &Carry, how: p4k_ir::Path) {
        let carried: HashSet<&VarId> = carry.vars.iter().collect();
        for mut path in paths.iter().cloned() {
            path.retain(|key| match key {
                Key::Var(var) | Key::OldChecksum(var) | Key::OldFields(var) | Key::LastWrite(var) => {
                    carried.contains(&var)
                }
                _ => true,
            });
            path.set(Key::PacketPath, Value::Constant(how as u64));
            self.to_egress.push(path);
        }
    }
}

/// The paths on which a condition holds, and those on which it does not.
fn split(paths: Vec<Path>, condition: &Expr) -> (Vec<Path>, Vec<Path>) {
    let mut holding = Vec::new();
    let mut failing = Vec::new();

    for path in paths {
        match path.value(condition) {
            Value::Constant(0) => failing.push(path),
            Value::Constant(_) => holding.push(path),
            Value::Unknown(_) => {
                path.clone().assume(condition, true, &mut holding);
                path.assume(condition, false, &mut failing);
            }
        }
    }
    (holding, failing)
}

/// A flag is settled where it is computed, so that testing it later says what testing its expression would.
fn assign(mut paths: Vec<Path>, var: VarId, value: &Expr) -> Vec<Path> {
    if value.width > 1 || value.operands().is_empty() {
        paths.iter_mut().for_each(|path| path.assign(var, path.value(value)));
        return paths;
    }

    let (mut set, mut clear) = split(paths, value);
    set.iter_mut().for_each(|path| path.assign(var, Value::Constant(1)));
    clear.iter_mut().for_each(|path| path.assign(var, Value::Constant(0)));
    set.append(&mut clear);
    set
}

/// What conditions and checks read, and what that is computed from.
fn followed_vars(program: &Program, marks: &Marks, checks: &Checks) -> HashSet<VarId> {
    let mut followed: HashSet<VarId> = marks.headers.keys().copied().chain(checks.ipv4_fields()).collect();
    for (_, mark) in marks.iter() {
        if let Mark::Read { guards, .. } = mark {
            guards.iter().for_each(|guard| guard.for_each_var(&mut |var| _ = followed.insert(var)));
        }
    }

    let mut stmts = Vec::new();
    for stage in [&program.ingress, &program.egress] {
        Stmt::walk(stage, &mut |stmt| stmts.push(stmt));
    }

    // There are no loops, so one backward pass finds every source.
    for stmt in stmts.into_iter().rev() {
        match stmt {
            Stmt::Assign(var, _) if !followed.contains(var) => {}
            Stmt::Assign(_, expr) | Stmt::If(expr, ..) => {
                expr.for_each_var(&mut |var| _ = followed.insert(var))
            }
            _ => {}
        }
    }
    followed
}
