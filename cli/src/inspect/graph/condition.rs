//! Writes an IR expression much as P4 would.

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind, Program};

const MAX_CHARS: usize = 100;

pub fn text(program: &Program, expr: &Expr) -> String {
    let text = write(program, expr);
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

fn write(program: &Program, expr: &Expr) -> String {
    // An operand gets parentheses unless it continues a chain such as `a && b && c`, or is a comparison in one.
    let operand = |inner: &Expr| match &inner.kind {
        ExprKind::Binary(inner_op, ..)
            if inner.width == 1 && matches!(&expr.kind, ExprKind::Binary(op, ..) if op == inner_op) =>
        {
            write(program, inner)
        }
        ExprKind::Compare(..) if matches!(expr.kind, ExprKind::Binary(..)) => write(program, inner),
        ExprKind::Binary(..) | ExprKind::Compare(..) | ExprKind::Select(..) | ExprKind::Concat(_) => {
            format!("({})", write(program, inner))
        }
        _ => write(program, inner),
    };

    match &expr.kind {
        ExprKind::Const(number) if number.bits() > 8 => format!("{number:#x}"),
        ExprKind::Const(number) => number.to_string(),
        ExprKind::Var(var) => program.var(*var).name.replace("$valid$", "isValid()"),
        ExprKind::Input(input) => format!("{input:?}"),
        ExprKind::Not(inner) => match &inner.kind {
            ExprKind::Compare(Comparison::Equal, left, right) => {
                format!("{} != {}", operand(left), operand(right))
            }
            _ => format!("{}{}", if expr.width == 1 { "!" } else { "~" }, operand(inner)),
        },
        ExprKind::Binary(op, left, right) => {
            format!("{} {} {}", operand(left), symbol(*op, expr.width), operand(right))
        }
        ExprKind::Compare(Comparison::Equal, left, right) => {
            format!("{} == {}", operand(left), operand(right))
        }
        ExprKind::Compare(_, left, right) => format!("{} < {}", operand(left), operand(right)),
        ExprKind::Select(condition, yes, no) => {
            format!("{} ? {} : {}", operand(condition), operand(yes), operand(no))
        }
        ExprKind::Slice(inner, 0) if expr.width >= inner.width => operand(inner),
        ExprKind::Slice(inner, low) => format!("{}[{}:{low}]", operand(inner), low + expr.width - 1),
        ExprKind::SignExtend(inner) => operand(inner),
        ExprKind::Concat(parts) => Vec::from_iter(parts.iter().map(operand)).join(" ++ "),
        ExprKind::Crc(..) => "hash(…)".into(),
        ExprKind::OnesSum(_) => "checksum(…)".into(),
    }
}

fn symbol(op: BinaryOp, width: u32) -> &'static str {
    match op {
        BinaryOp::And if width == 1 => "&&",
        BinaryOp::Or if width == 1 => "||",
        BinaryOp::Add => "+",
        BinaryOp::Sub => "-",
        BinaryOp::Mul => "*",
        BinaryOp::Div => "/",
        BinaryOp::Rem => "%",
        BinaryOp::And => "&",
        BinaryOp::Or => "|",
        BinaryOp::Xor => "^",
        BinaryOp::ShiftLeft => "<<",
        BinaryOp::ShiftRight | BinaryOp::ShiftRightSigned => ">>",
    }
}
