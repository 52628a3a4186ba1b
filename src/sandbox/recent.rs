//! A map that forgets its oldest entry when full.

use std::collections::{HashMap, VecDeque};

pub(super) struct Recent<V, const CAPACITY: usize> {
    values: HashMap<String, V>,
    oldest_first: VecDeque<String>,
}

impl<V, const CAPACITY: usize> Default for Recent<V, CAPACITY> {
    fn default() -> Self {
        Self {
            values: HashMap::new(),
            oldest_first: VecDeque::new(),
        }
    }
}

impl<V, const CAPACITY: usize> Recent<V, CAPACITY> {
    pub(super) fn insert(&mut self, key: String, value: V) {
        if self.values.insert(key.clone(), value).is_some() {
            return;
        }
        self.oldest_first.push_back(key);
        if self.oldest_first.len() > CAPACITY
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.values.remove(&oldest);
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&V> {
        self.values.get(key)
    }

    /// Returns how many entries went.
    pub(super) fn remove_where(&mut self, unwanted: impl Fn(&V) -> bool) -> usize {
        let before = self.values.len();
        self.values.retain(|_, value| !unwanted(value));
        self.oldest_first
            .retain(|key| self.values.contains_key(key));
        before - self.values.len()
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = (&String, &V)> {
        let keys = self.oldest_first.iter().rev();
        keys.filter_map(|key| self.values.get_key_value(key))
    }
}

#[cfg(test)]
mod tests {
    use super::Recent;

    #[test]
    fn only_a_new_key_pushes_out_the_oldest() {
        let mut recent = Recent::<u8, 2>::default();
        for (key, value) in [("a", 1), ("b", 2), ("b", 3), ("b", 4)] {
            recent.insert(key.into(), value);
        }
        assert_eq!(recent.get("a"), Some(&1));

        recent.insert("c".into(), 5);
        let kept: Vec<u8> = recent.newest_first().map(|(_, value)| *value).collect();
        assert_eq!(kept, [5, 4]);
        assert_eq!(recent.get("a"), None);
    }

    #[test]
    fn a_removed_entry_frees_its_place() {
        let mut recent = Recent::<u8, 2>::default();
        recent.insert("a".into(), 1);
        recent.insert("b".into(), 2);
        assert_eq!(recent.remove_where(|value| *value == 2), 1);
        recent.insert("c".into(), 3);
        assert_eq!(recent.get("a"), Some(&1));
    }
}
